"""The config of the four tasks. It is that of forecasting, so that one file serves every command."""

from typing import Annotated, ClassVar

from pydantic import Field

from ..core.config import Count
from ..forecast.inputs.config import ForecastConfig

NETWORK = "timesnet"
RIVALS = {"impute": "interpolation", "detect": "neighbours", "classify": "convolutions", "cluster": "shapes"}


class TaskConfig(ForecastConfig):
    known_models: ClassVar = (*ForecastConfig.known_models, *RIVALS.values())

    horizon: Count = 1  # not used
    models: Annotated[list[str], Field(min_length=1)] = Field(default=[NETWORK, *RIVALS.values()])

    def members(self, task: str) -> list[str]:
        """Those of `models` that can do the task, the rival first. A list that names neither is about other tasks."""
        able = [RIVALS[task], NETWORK]
        return [name for name in able if name in self.models] or able
