"""Every task by the name of its command, and the checks of a config that need no data."""

from collections.abc import Mapping
from functools import partial
from typing import Any

from ...models.registry import find
from ..core.errors import InputError
from ..training import settings as checks
from ..training.settings import TRAINING_KEYS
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
    known = list(dict.fromkeys([*TRAINING_KEYS, *checks.own_settings(find(NETWORK)), *Imputer.head.defaults]))
    checks.refuse_unknown(config, NETWORK, known)
    checks.check_training_keys(config, NETWORK, shortest_context=8)
    own = checks.without_training_keys(applicable(kind, config.settings))
    try:
        Imputer.head(8, 1, **Imputer.head.defaults | own)
    except ValueError as error:
        raise InputError(f"The model `{NETWORK}` cannot be built with settings.{NETWORK}: {error}") from None
