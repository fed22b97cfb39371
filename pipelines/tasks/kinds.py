"""Every task by the name of its command, and the checks of a config that need no data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ...models.registry import find
from ..core.errors import InputError, unknown
from ..training.settings import TRAINING_KEYS, own_settings
from .classify import Classifier
from .cluster import Clusterer
from .config import NETWORK, TaskConfig
from .detect import Detector
from .impute import Imputer
from .model import TaskModel, load_model

KINDS: dict[str, type[TaskModel]] = {kind.task: kind for kind in (Imputer, Detector, Classifier, Clusterer)}

load = partial(load_model, KINDS)


def applicable(kind: type[TaskModel], settings: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """Those of TimesNet's `settings` that the task has. The others are for other commands."""
    given = settings.get(NETWORK, {})
    return {key: value for key, value in given.items() if key in TRAINING_KEYS or key in kind.head.defaults}


def check_settings(kind: type[TaskModel], config: TaskConfig) -> None:
    known = list(dict.fromkeys([*TRAINING_KEYS, *own_settings(find(NETWORK)), *Imputer.head.defaults]))
    for section, by_model in (("settings", config.settings), ("tune.space", config.tune.space)):
        for key in by_model.get(NETWORK, {}).keys() - known:
            raise InputError(f"In {section}.{NETWORK}: {unknown('setting', key, known)}")
    chosen = applicable(kind, config.settings)
    for key, least in {"context_length": 8, "batch_size": 1, "steps": 1, "learning_rate": 1e-9}.items():
        kinds, what = (int | float, "number") if key == "learning_rate" else (int, "whole number")
        if key in chosen and not (isinstance(chosen[key], kinds) and chosen[key] >= least):
            raise InputError(f"settings.{NETWORK}.{key} must be a {what} from {least}; found {chosen[key]!r}.")
    own = {key: value for key, value in chosen.items() if key not in TRAINING_KEYS}
    try:
        Imputer.head(8, 1, **Imputer.head.defaults | own)
    except ValueError as error:
        raise InputError(f"The model `{NETWORK}` cannot be built with settings.{NETWORK}: {error}") from None
