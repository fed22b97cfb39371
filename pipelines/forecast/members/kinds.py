"""Which kind of member each model of the registry is."""

from collections.abc import Iterable

from ....models.registry import STATISTICAL, TREES
from ..config import ForecastConfig
from .member import Member
from .network import NetworkMember
from .statistical import StatisticalMember
from .trees import TreeMember


def kind_of(name: str) -> type[Member]:
    return StatisticalMember if name in STATISTICAL else TreeMember if name in TREES else NetworkMember


def check_settings(config: ForecastConfig) -> None:
    """Refuse a model that cannot be imported, and a setting that its model does not have or cannot take."""
    for name in dict.fromkeys([*config.models, *config.settings, *config.tune.space]):
        kind_of(name).check(name, config)


def needs_training(config: ForecastConfig) -> bool:
    return any(kind_of(name).learns for name in config.models)


def gains_from_gpus(config: ForecastConfig, members: Iterable[str]) -> bool:
    return config.gpus is not False and any(kind_of(name).uses_gpus for name in members)
