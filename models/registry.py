"""Every forecasting model by name. Paths keep this module light: checking a config imports no torch."""

from importlib import import_module
from typing import Any

NETWORKS = {
    "mlp": ".networks.mlp:MLP",
    "linear": ".networks.linear:Linear",
    "twins": ".networks.twins:TwinS",
    "twinformer": ".networks.twinformer:TwinFormer",
    "timesnet": ".networks.timesnet:TimesNet",
}
TREES = {"trees": ".trees.boosting:BoostedTrees"}
STATISTICAL = {
    "smoothing": ".statistical.smoothing:smoothing",
    "theta": ".statistical.theta:theta",
    "seasonal_naive": ".statistical.seasonal_naive:seasonal_naive",
}
MODELS = NETWORKS | TREES | STATISTICAL
BASELINE = "seasonal_naive"  # all models are compared with it, and it stands in where they fail


def find(name: str) -> Any:
    """A registered model, or a user's network given as `package.module:Class`."""
    module, _, attribute = MODELS.get(name, name).partition(":")
    return getattr(import_module(module, __package__), attribute)
