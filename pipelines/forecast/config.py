"""The config keys of forecasting."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field, field_validator

from ...models.registry import MODELS
from ..core.config import Config, Count, Duration
from ..core.data_config import Scope
from ..core.limits import require_within

OUTPUT_COLUMNS = r"target|step|origin|forecast|model|status|reason|q\d+(_\d+)?"


class ForecastConfig(Config):
    known_models: ClassVar = tuple(MODELS)

    horizon: Count
    quantiles: list[Annotated[float, Field(gt=0, lt=1)]] = Field(default=[0.1, 0.5, 0.9])
    origin: Literal["common", "per_series"] = "common"
    models: Annotated[list[str], Field(min_length=1)] = Field(default=list(MODELS))
    retrain_every: Duration | None = None
    max_input_age: Duration | None = None

    @field_validator("horizon")
    @classmethod
    def _within_limit(cls, horizon: int) -> int:
        require_within("steps of horizon", horizon, "Shorten `horizon`, or bin to a longer `data.frequency`.")
        return horizon

    @field_validator("quantiles")
    @classmethod
    def _ordered(cls, quantiles: list[float]) -> list[float]:
        return sorted({round(quantile, 9) for quantile in quantiles})

    @property
    def scope(self) -> Scope:
        return Scope(self.data, self.horizon, self.origin == "per_series", OUTPUT_COLUMNS)
