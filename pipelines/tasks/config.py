"""The config of the four tasks. It passes over the keys of forecasting, so that one file serves every command."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field, model_validator

from ...models.registry import MODELS
from ..core.config import Config

NETWORK = "timesnet"
RIVALS = {"impute": "interpolation", "detect": "neighbours", "classify": "convolutions", "cluster": "shapes"}
FORECASTING_KEYS = {
    "horizon",
    "quantiles",
    "origin",
    "holidays",
    "adjustments",
    "effects",
    "importance",
    "totals",
    "cumulative",
    "periods",
    "paths",
    "edits",
}


class TaskConfig(Config):
    known_models: ClassVar = (*MODELS, *RIVALS.values())

    models: Annotated[list[str], Field(min_length=1)] = Field(default=[NETWORK, *RIVALS.values()])

    @model_validator(mode="before")
    @classmethod
    def _without_forecasting(cls, keys: Any) -> Any:
        if not isinstance(keys, Mapping):
            return keys
        return {key: value for key, value in keys.items() if key not in FORECASTING_KEYS}

    def members(self, task: str) -> list[str]:
        """Those of `models` that can do the task, the rival first. A list that names neither is about other tasks."""
        able = [RIVALS[task], NETWORK]
        return [name for name in able if name in self.models] or able
