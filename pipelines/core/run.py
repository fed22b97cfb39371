"""What every stage of a run may use: its config, its id, its clock, and its notes to the user."""

import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Generic, TypeVar

from .config import Config
from .credentials import redact
from .errors import one_line
from .progress import Say

C = TypeVar("C", bound=Config, covariant=True)
DEGRADED = 3  # the exit status of a run that could not be delivered, or that is degraded under `fail_if_degraded`
HELD = 4
_STARTED = "%Y%m%dT%H%M%S-%f"


def new_run_id() -> str:
    """Ids sort by the time at which runs started."""
    return f"{datetime.now(UTC):{_STARTED}}-{secrets.token_hex(3)}"


def started_at(run_id: str) -> datetime:
    return datetime.strptime(run_id.rpartition("-")[0], _STARTED).replace(tzinfo=UTC)


@dataclass(frozen=True)
class Run(Generic[C]):
    config: C
    as_of: str | None = None
    say: Say = lambda _: None
    started: float = field(default_factory=time.monotonic)
    config_file: str | None = None
    id: str = field(default_factory=new_run_id)
    seconds: dict[str, float] = field(default_factory=dict)  # by stage
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # each makes the run degraded
    undelivered: list[str] = field(default_factory=list)  # those of the faults that are failed deliveries
    holds: list[str] = field(default_factory=list)  # each keeps the run from being published
    used: dict[str, set[str]] = field(default_factory=dict)  # the devices that have done each stage's work
    open_stages: list[str] = field(default_factory=list)

    @property
    def devices(self) -> dict[str, str]:
        """Where each stage has run: "cpu", "gpu" or "cpu+gpu"."""
        return {stage: "+".join(sorted(self.used.get(stage, ["cpu"]))) for stage in self.seconds}

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def working(self) -> float:
        """The seconds that count against `time_budget`: not those spent tuning, or waiting for machines."""
        return self.elapsed - self.seconds.get("tune", 0) - self.seconds.get("wait", 0)

    @property
    def exit_status(self) -> int:
        """The status of a run that has come to its end without an error."""
        if self.holds:
            return HELD
        return DEGRADED if self.undelivered or (self.faults and self.config.fail_if_degraded) else 0

    @property
    def outcome(self) -> str:
        """Likewise, in a word."""
        return "held" if self.holds else "degraded" if self.faults else "published"

    @contextmanager
    def despite(self, loss: str) -> Iterator[None]:
        """Around work that the tables do not need. An error there only degrades the run; `loss` says what is lost."""
        try:
            yield
        except Exception as error:
            self.degrade(f"{loss}: {one_line(error)}")

    @contextmanager
    def stage(self, name: str, doing: str | None = None) -> Iterator[None]:
        """Count the block's time under `name`, and tell the user what the run is `doing`."""
        if doing:
            self.say(doing)
        began = time.monotonic()
        self.open_stages.append(name)
        try:
            yield
        finally:
            self.open_stages.pop()
            self.seconds[name] = round(self.seconds.get(name, 0) + time.monotonic() - began, 2)

    def ran_on(self, device: str) -> None:
        """Note that a "cpu" or a "gpu" has finished some work of the present stage."""
        self.used.setdefault(self.open_stages[-1], set()).add(device)

    def warn(self, *warnings: str) -> None:
        self.warnings.extend(text for text in dict.fromkeys(map(redact, warnings)) if text not in self.warnings)

    def degrade(self, *faults: str) -> None:
        self.faults.extend(text for text in dict.fromkeys(map(redact, faults)) if text not in self.faults)

    def hold(self, *reasons: str) -> None:
        self.holds.extend(map(redact, reasons))
