"""Every forecasting model by name. Paths keep this module light: checking a config imports no torch."""

from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Entry:
    kind: str  # of member: the file in `forecast/members/` that trains and runs it
    path: str
    # Whether it competes when the config names no models. A change of defaults replaces those users' champions.
    is_default: bool = False
    adds_to_base: bool = False  # a network that starts from the trained base, and has a `head`


MODELS = {
    "analogues": Entry("network", ".networks.base.level:Level", is_default=True),
    "mlp": Entry("network", ".networks.mlp:MLP", is_default=True),
    "linear": Entry("network", ".networks.linear:Linear", is_default=True),
    "twins": Entry("network", ".networks.twins:TwinS", is_default=True, adds_to_base=True),
    "twinformer": Entry("network", ".networks.twinformer:TwinFormer", is_default=True, adds_to_base=True),
    "timesnet": Entry("network", ".networks.timesnet:TimesNet", is_default=True, adds_to_base=True),
    "trees": Entry("trees", ".trees.boosting:BoostedTrees", is_default=True),
    "smoothing": Entry("statistical", ".statistical.smoothing:smoothing", is_default=True),
    "theta": Entry("statistical", ".statistical.theta:theta", is_default=True),
    "seasonal_naive": Entry("statistical", ".statistical.seasonal_naive:seasonal_naive", is_default=True),
    "regression": Entry("regression", ".statistical.regression:regression"),
    "pretrained": Entry("pretrained", ".pretrained.chronos:Chronos"),
}
BASE = "analogues"  # the memory and analogues, with no network inside
BASELINE = "seasonal_naive"  # all models are compared with it, and it stands in where they fail
FOR_TOTALS = "regression"  # it competes for the totals' own forecasts when the config names no models
PRETRAINED = "pretrained"  # the config's key of this name adds it, and says which model it is

DEFAULTS = [name for name, entry in MODELS.items() if entry.is_default]
NETWORKS = [name for name, entry in MODELS.items() if entry.kind == "network" and name != BASE]
TREES = [name for name, entry in MODELS.items() if entry.kind == "trees"]
STATISTICAL = [name for name, entry in MODELS.items() if entry.kind == "statistical"]


def entry_of(name: str) -> Entry:
    """A registered model's, or that of a user's network given as `package.module:Class`."""
    if ":" in name:
        return Entry("network", name)
    return MODELS[name]


def find(name: str) -> Any:
    """The model's class or function."""
    module, _, attribute = entry_of(name).path.partition(":")
    return getattr(import_module(module, __package__), attribute)
