"""Finding a network's class and settings, and checking the user's against them. Only then is torch imported."""

import inspect
from typing import Any

from ....models.networks.shape import Shape
from ....models.registry import MODELS, find
from ...core.errors import InputError, unknown
from ..config import ForecastConfig

TRAINING_KEYS = ("context_length", "learning_rate", "batch_size", "steps")


def network_class(name: str) -> Any:
    from torch import nn

    try:
        found = find(name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import the model `{name}`: {error}. Install it, or run from its folder.") from None
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"The model `{name}` is not a torch module. Name a subclass of torch.nn.Module.")
    return found


def own_settings(name: str) -> dict[str, Any]:
    """A network's keyword arguments with their defaults."""
    parameters = inspect.signature(network_class(name)).parameters.values()
    return {parameter.name: parameter.default for parameter in parameters if parameter.default is not parameter.empty}


def check_network(name: str, config: ForecastConfig) -> None:
    if name not in MODELS:
        network_class(name)
    for section, by_model in (("settings", config.settings), ("tune.space", config.tune.space)):
        for key in by_model.get(name, {}).keys() - TRAINING_KEYS:
            if key not in (known := [*TRAINING_KEYS, *own_settings(name)]):
                raise InputError(f"In {section}.{name}: {unknown('setting', key, known)}")
    _check_values(name, config.settings.get(name, {}), config)


def _check_values(name: str, values: dict[str, Any], config: ForecastConfig) -> None:
    for key, least in {"context_length": 4, "batch_size": 1, "steps": 1}.items():
        if key in values and not (isinstance(values[key], int) and values[key] >= least):
            raise InputError(f"settings.{name}.{key} must be a whole number from {least}; found {values[key]!r}.")
    rate = values.get("learning_rate", 1)
    if not (isinstance(rate, int | float) and rate > 0):
        raise InputError(f"settings.{name}.learning_rate must be a number above 0, such as 0.001; found {rate!r}.")
    if own := {key: value for key, value in values.items() if key not in TRAINING_KEYS}:
        try:
            network_class(name)(
                Shape(values.get("context_length", 96), config.horizon, len(config.data.targets)), **own
            )
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"The model `{name}` cannot be built with settings.{name}: {error}") from None
