"""Which kind of member each model of the registry is."""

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
