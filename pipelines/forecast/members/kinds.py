"""From a model's name to its kind of member, and what a config's models need."""

from collections.abc import Iterable
from importlib import import_module

from ....models.registry import MODELS, PRETRAINED, entry_of
from ...core.errors import InputError, unknown
from ..inputs.config import ForecastConfig
from .learner import Learner
from .member import Member


def kind_of(name: str) -> type[Member]:
    """The registry names a file of this folder, whose `KIND` is the class."""
    try:
        kind = entry_of(name).kind
    except KeyError:  # a config is checked before this, so a stored forecaster names it
        raise InputError(f"{unknown('model', name, list(MODELS))} If it is a newer one, upgrade Nightcast.") from None
    return import_module(f".{kind}", __package__).KIND


def check_settings(config: ForecastConfig) -> None:
    """Refuse a model that cannot be imported, and a setting that its model does not have or cannot take."""
    added = [PRETRAINED] if config.pretrained else []
    for name in dict.fromkeys([*config.models, *added, *config.settings, *config.tune.space]):
        kind_of(name).check(name, config)


def needs_training(config: ForecastConfig) -> bool:
    return any(issubclass(kind_of(name), Learner) for name in config.models)


def gains_from_gpus(config: ForecastConfig, members: Iterable[str]) -> bool:
    return config.gpus is not False and any(kind_of(name).uses_gpus for name in members)
