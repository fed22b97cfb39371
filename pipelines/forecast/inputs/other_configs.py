"""Stopping two configs that forecast different things from sharing an output or a champion.

Each run and each model records the file of its config, and that file is read as it is now. So a config that was
moved, renamed or edited is never taken for another.
"""

from pathlib import Path

from ...core.config_file import load_config
from ...core.errors import InputError
from ...publish import latest_manifest
from .config import ForecastConfig


def require_own_output(config: ForecastConfig, file: str) -> None:
    try:
        theirs = (latest_manifest(config.output) or {}).get("config_file")
    except OSError:  # opening the run explains it
        return
    if not theirs or Path(theirs).name == Path(file).name:  # a deployment may copy one config to a new folder
        return
    other = _config_in(theirs)
    if other and other.output == config.output and (other.name != config.name or _differ(config, other)):
        raise InputError(
            f"{file} has the same `output` as {theirs}, and would replace its forecast. "
            "Give each its own `output` and `name`, or remove the one that is no longer used."
        )


def require_own_champion(config: ForecastConfig, file: str | None, theirs: str | None) -> None:
    """`theirs` is the file of the config that trained the champion."""
    other = _config_in(theirs) if theirs and theirs != file else None
    if other and other.name == config.name and other.output != config.output and _differ(config, other):
        raise InputError(
            f"{file} has the same `name` as {theirs}, so they would share one champion in MLflow. "
            "Give each its own `name`, or remove the one that is no longer used."
        )


def _config_in(file: str) -> ForecastConfig | None:
    try:
        return load_config(ForecastConfig, file)
    except InputError:
        return None


def _differ(config: ForecastConfig, other: ForecastConfig) -> bool:
    return (config.data, config.horizon) != (other.data, other.horizon)
