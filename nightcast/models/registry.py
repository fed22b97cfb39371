"""Every model by name. Paths keep this module light: checking a config imports no torch."""

from importlib import import_module
from typing import Any

NETWORKS = {
    "mlp": "nightcast.models.mlp:MLP",
    "linear": "nightcast.models.linear:Linear",
    "twins": "nightcast.models.twins:TwinS",
    "twinformer": "nightcast.models.twinformer:TwinFormer",
    "timesnet": "nightcast.models.timesnet:TimesNet",
}

# Methods that fit each series on its own at the time of the forecast, and so need no training.
LOCAL = {
    "smoothing": "nightcast.models.smoothing:smoothing",
    "theta": "nightcast.models.theta:theta",
    "seasonal_naive": "nightcast.models.seasonal_naive:seasonal_naive",
}

MODELS = NETWORKS | LOCAL


def find(name: str) -> Any:
    """A registered model, or a user's network given as `package.module:Class`."""
    module, _, attribute = MODELS.get(name, name).partition(":")
    return getattr(import_module(module), attribute)
