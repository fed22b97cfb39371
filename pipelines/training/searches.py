"""The trials of each search, kept in OUTPUT/tuning so that it can resume and later runs can use what it found."""

import hashlib
import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

from ..core import storage
from ..core.config import Config
from ..core.errors import InputError, one_line
from ..core.run import Run
from ..ingest.survey import Survey
from .results import Curve

FORMAT_VERSION = 1


@dataclass
class Search:
    task: dict[str, Any]  # its findings hold for this task only
    origin_step: int
    updated: float = 0.0
    # Each has `model`, `settings` and `loss`, which is None if it failed. Older files lack `default` and `stopped`.
    trials: list[dict[str, Any]] = field(default_factory=list)

    def trials_of(self, model: str) -> list[dict[str, Any]]:
        return [trial for trial in self.trials if trial["model"] == model]

    def winners(self) -> dict[str, dict[str, Any]]:
        """Each model's trial of lowest loss. The defaults win a tie."""
        scored = [trial for trial in self.trials if trial["loss"] is not None]
        worst_first = sorted(scored, key=lambda trial: (-trial["loss"], trial.get("default", False)))
        return {trial["model"]: trial for trial in worst_first}

    def default_loss(self, model: str) -> float | None:
        """None unless a trial of the defaults ran to its end."""
        whole = (trial for trial in self.trials_of(model) if trial.get("default") and not trial["stopped"])
        return min((trial["loss"] for trial in whole if trial["loss"] is not None), default=None)

    def gain(self, model: str) -> float | None:
        """The share by which the winner's loss is below that of the defaults."""
        default = self.default_loss(model)
        return 1 - self.winners()[model]["loss"] / default if default else None

    def name_of(self, trial: dict[str, Any]) -> str:
        number = next(place for place, each in enumerate(self.trials_of(trial["model"]), 1) if each is trial)
        return f"{trial['model']} trial {number}"

    def best(self) -> dict[str, dict[str, Any]]:
        return {model: trial["settings"] for model, trial in self.winners().items()}

    def save(self, uri: str) -> None:
        self.updated = time.time()
        storage.write_bytes(uri, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1).encode())


@dataclass(frozen=True)
class Subject:
    """What a search is about: a task, as far as its findings hold, and tonight's input."""

    task: dict[str, Any]
    survey: Survey
    fingerprint: str

    def open(self, config: Config, log_child: Callable[..., Any]) -> tuple[Search, Callable[[Search, Curve], None]]:
        """The search of this input and config as far as it has come, and what saves and tracks each further trial."""
        deciding = {"settings": True, "seed": True, "tune": {"space", "time_budget"}}
        keys = config.model_dump(mode="json", include=deciding)  # type: ignore[arg-type]
        identity = json.dumps([self.task, self.survey.origin, self.fingerprint, keys], sort_keys=True)
        digest = hashlib.sha256(identity.encode()).hexdigest()[:16]
        uri = storage.join(config.output, "tuning", f"search-{digest}.json")

        def on_trial(search: Search, curve: Curve) -> None:
            search.save(uri)
            trial = search.trials[-1]
            log_child(
                search.name_of(trial),
                "trial",
                failed=trial["loss"] is None,
                parameters={"model": trial["model"], **trial["settings"]},
                metrics={"loss": trial["loss"]},
                tags={"best": False, "default": trial["default"], "stopped": trial["stopped"]},
                curve=curve,
            )

        return _load(uri) or Search(self.task, self.survey.origin), on_trial

    def latest(self, config: Config) -> Search | None:
        """The newest search for this task that saw nothing after tonight's origin."""
        folder = storage.join(config.output, "tuning")
        names = [name for name in storage.list_names(folder) if name.startswith("search-")]
        searches = [_load(storage.join(folder, name)) for name in names]
        usable = [
            each for each in searches if each and each.task == self.task and each.origin_step <= self.survey.origin
        ]
        return max(usable, key=lambda search: (search.origin_step, search.updated), default=None)


def search_when_due(run: Run[Config], subject: Subject, search_anew: Callable[[], Search]) -> Search | None:
    """The latest search, or a new one if `tune.every` has passed. One that fails only degrades the run."""
    latest = subject.latest(run.config)
    every = run.config.tune.every
    if every is None:
        return latest
    if latest and not subject.survey.calendar.has_passed(every, latest.origin_step, subject.survey.origin):
        return latest
    try:
        return search_anew()
    except InputError:
        raise
    except Exception as error:
        run.degrade(f"Tuning failed: {one_line(error)}")
        return latest


def _load(uri: str) -> Search | None:
    """None if it is absent or damaged, which costs only its findings."""
    try:
        stored = json.loads(storage.read_bytes(uri))
        if (version := stored.pop("format_version")) <= FORMAT_VERSION:
            return Search(**stored)
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(f"{storage.redact(uri)} has format {version}, which is newer. Upgrade Nightcast.")
