"""A model's settings: which it has, and the checks of those that the config gives it. No torch is imported here."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from ..core.config import Config
from ..core.errors import InputError, unknown

TRAINING_KEYS = ("context_length", "learning_rate", "batch_size", "steps")  # every network has these beside its own


def own_settings(network: type) -> dict[str, Any]:
    """A network's keyword arguments with their defaults."""
    parameters = inspect.signature(network).parameters.values()
    return {each.name: each.default for each in parameters if each.default is not each.empty}


def without_training_keys(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in settings.items() if key not in TRAINING_KEYS}


def keys_given(config: Config, model: str) -> list[tuple[str, str]]:
    """Each setting that the config names for the model, after the section that it stands in."""
    fixed = [("settings", key) for key in config.settings.get(model, {})]
    searched = [("tune.space", key) for key in config.tune.space.get(model, {})]
    return fixed + searched


def refuse_unknown(config: Config, model: str, known: Sequence[str]) -> None:
    for section, key in keys_given(config, model):
        if key not in known:
            raise InputError(f"In {section}.{model}: {unknown('setting', key, known)}")


def require_whole_number(config: Config, model: str, key: str, least: int) -> None:
    value = config.settings.get(model, {}).get(key, least)
    if not (isinstance(value, int) and value >= least):
        raise InputError(f"settings.{model}.{key} must be a whole number from {least}; found {value!r}.")


def check_training_keys(config: Config, model: str, *, shortest_context: int) -> None:
    require_whole_number(config, model, "context_length", shortest_context)
    require_whole_number(config, model, "batch_size", 1)
    require_whole_number(config, model, "steps", 1)
    rate = config.settings.get(model, {}).get("learning_rate", 1)
    if not (isinstance(rate, int | float) and rate > 0):
        raise InputError(f"settings.{model}.learning_rate must be a number above 0, such as 0.001; found {rate!r}.")
