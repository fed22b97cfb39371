"""The trials of each search, kept in OUTPUT/tuning so that it can resume and later runs can use what it found."""

import hashlib
import json
import time
from dataclasses import asdict, dataclass, field
from typing import Any

from ..core import storage
from ..core.config import Config
from ..core.errors import InputError

FORMAT_VERSION = 1


@dataclass
class Search:
    task: dict[str, Any]  # its findings hold for this task only
    origin_step: int
    updated: float = 0.0
    trials: list[dict[str, Any]] = field(default_factory=list)  # model, settings, and loss: None if it failed

    def trials_of(self, model: str) -> list[dict[str, Any]]:
        return [trial for trial in self.trials if trial["model"] == model]

    def winners(self) -> dict[str, dict[str, Any]]:
        """Each model's trial of lowest loss."""
        scored = [trial for trial in self.trials if trial["loss"] is not None]
        return {trial["model"]: trial for trial in sorted(scored, key=lambda trial: -trial["loss"])}

    def best(self) -> dict[str, dict[str, Any]]:
        return {model: trial["settings"] for model, trial in self.winners().items()}

    def save(self, uri: str) -> None:
        self.updated = time.time()
        storage.write_bytes(uri, json.dumps({"format_version": FORMAT_VERSION, **asdict(self)}, indent=1).encode())


def open_search(config: Config, task: dict[str, Any], origin: int, fingerprint: str) -> tuple[Search, str]:
    """The search of this input and config, as far as it has come, and where to save it."""
    keys = config.model_dump(mode="json", include={"settings": True, "seed": True, "tune": {"space", "time_budget"}})
    identity = json.dumps([task, origin, fingerprint, keys], sort_keys=True)
    uri = storage.join(config.output, "tuning", f"search-{hashlib.sha256(identity.encode()).hexdigest()[:16]}.json")
    return _load(uri) or Search(task, origin), uri


def latest_search(config: Config, task: dict[str, Any], origin: int) -> Search | None:
    """The newest search for this task that saw nothing after tonight's origin."""
    folder = storage.join(config.output, "tuning")
    searches = [_load(storage.join(folder, name)) for name in storage.list_names(folder) if name.startswith("search-")]
    usable = [each for each in searches if each and each.task == task and each.origin_step <= origin]
    return max(usable, key=lambda search: (search.origin_step, search.updated), default=None)


def _load(uri: str) -> Search | None:
    """None if it is absent or damaged, which costs only its findings."""
    try:
        stored = json.loads(storage.read_bytes(uri))
        if (version := stored.pop("format_version")) <= FORMAT_VERSION:
            return Search(**stored)
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return None
    raise InputError(f"{storage.redact(uri)} has format {version}, which is newer. Upgrade Nightcast.")
