"""The config keys that every task has. A task adds its own in a subclass of `Config`."""

import re
from collections.abc import Sequence
from datetime import timedelta
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from .credentials import HIDDEN, safe_uri
from .data_config import SQL, DataConfig, Scope
from .databases import is_database
from .errors import unknown

UNITS = {"m": "minutes", "h": "hours", "d": "days", "w": "weeks"}
# Keys at any depth.
LOCATIONS = ("path", "join", "lifecycle", "edits", "output", "to", "tracking_uri", "registry_uri", "pretrained")
TABLE = re.compile(r"""[\w."`\[\]$ -]+""")


def _duration(value: Any) -> Any:
    if isinstance(value, timedelta) or str(value).startswith("P"):  # ISO 8601, as the manifest writes it
        return value
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([mhdw])", str(value))
    if not match:
        raise ValueError("write a number and a unit, such as 90m, 12h, 7d or 4w")
    return timedelta(**{UNITS[match[2]]: float(match[1])})


Duration = Annotated[timedelta, BeforeValidator(_duration)]
Count = Annotated[int, Field(ge=1)]
Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Bound = Annotated[float, Field(allow_inf_nan=False)] | None
Setting = bool | int | float | str | None
Choices = Annotated[list[Setting], Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)


class Range(Section):
    low: int | float
    high: int | float
    log: bool = False

    @model_validator(mode="after")
    def _ordered(self) -> "Range":
        if self.low >= self.high or (self.log and self.low <= 0):
            raise ValueError("`low` must be below `high`, and above 0 for a `log` range")
        return self


class TuneConfig(Section):
    every: Duration | None = None
    time_budget: Seconds = 600
    trials: Count = 20
    workers_per_trial: Count = 1
    space: dict[str, dict[str, Range | Choices]] = {}


class ScheduleConfig(Section):
    cron: str = "0 2 * * *"
    timezone: str = "UTC"
    retries: Annotated[int, Field(ge=0)] = 2


class Delivery(Section):
    to: Annotated[str, Field(min_length=1)]
    format: Literal["sql", "delta"] = "sql"
    name: Annotated[str, Field(min_length=1)] | None = None
    table: Literal["forecast", "series", "totals", "cumulative", "periods", "period_totals", "paths", "edits"] = (
        "forecast"
    )
    mode: Literal["replace", "append"] = "replace"

    @model_validator(mode="after")
    def _fits_its_format(self) -> Self:
        if self.format == "sql" and not is_database(self.to):
            raise ValueError("`to` is no database URL, such as sqlite:///plan.db. For a folder, add `format: delta`")
        if self.format == "delta" and (is_database(self.to) or self.name):
            raise ValueError("a Delta table is a folder. Give its path in `to`, and no `name`")
        return self

    @property
    def table_name(self) -> str:
        """In a database."""
        return self.name or self.table


class Config(Section):
    known_models: ClassVar[Sequence[str]] = ()

    name: Annotated[str, Field(pattern=r"^\w[\w .-]{0,99}$")] = "nightcast"
    data: DataConfig
    models: Annotated[list[str], Field(min_length=1)]
    pretrained: Annotated[str, Field(min_length=1)] | None = None
    settings: dict[str, dict[str, Setting]] = {}
    bounds: dict[str, tuple[Bound, Bound]] = {}
    time_budget: Seconds = 300
    retrain_every: Duration | None = None
    max_input_age: Duration | None = None
    seed: Annotated[int, Field(ge=0, lt=2**31)] = 0
    workers: Count | None = None
    gpus: bool | None = None
    output: str = "forecasts"
    tracking_uri: str | None = None
    registry_uri: str | None = None
    experiment: str | None = None
    keep_runs: Count | None = None
    deliver: list[Delivery] = []
    webhook: Annotated[str, Field(pattern=r"^(https?://\S+)?$")] | None = None
    fail_if_degraded: bool = False
    tune: TuneConfig = TuneConfig()
    schedule: ScheduleConfig = ScheduleConfig()
    clusters: Annotated[int, Field(ge=2)] | None = None
    alarm_rate: Annotated[float, Field(gt=0, lt=0.5)] | None = None

    @field_validator("models", "settings", "tune")
    @classmethod
    def _names_known_models(cls, value: Any) -> Any:
        for name in value.space if isinstance(value, TuneConfig) else value:
            if name not in cls.known_models and not re.fullmatch(r"\w+(\.\w+)*:\w+", name):
                raise ValueError(f"{unknown('model', name, cls.known_models)} Give your own as package.module:Class")
        return list(dict.fromkeys(value)) if isinstance(value, list) else value

    @field_validator("deliver")
    @classmethod
    def _each_to_its_own_table(cls, deliveries: list[Delivery]) -> list[Delivery]:
        places = {(each.to.rstrip("/"), each.format == "sql" and each.table_name) for each in deliveries}
        if len(places) < len(deliveries):
            raise ValueError("two entries write to one table. Give each its own `name`, or its own folder")
        return deliveries

    @model_validator(mode="after")
    def _bounds_its_targets(self) -> Self:
        for target, (low, high) in self.bounds.items():
            if target not in self.data.targets:
                raise ValueError(f"in `bounds`: {unknown('target', target, self.data.targets)}")
            if low is not None and high is not None and low > high:
                raise ValueError(f"`bounds.{target}` is [{low:g}, {high:g}]. Put the lower bound first")
        return self

    @property
    def scope(self) -> Scope:
        return Scope(self.data)

    def without_credentials(self) -> dict[str, Any]:
        return without_secrets(self.model_dump(mode="json"))


def without_secrets(value: Any, key: str = "") -> Any:
    """What may be stored of the `value` of a config's `key`. A query may log in to another database, so none is."""
    if isinstance(value, dict):
        return {name: without_secrets(inner, name) for name, inner in value.items()}
    if isinstance(value, list):
        return [without_secrets(inner, key) for inner in value]
    if not isinstance(value, str) or not value:
        return value
    is_query = (key in ("query", "join") and SQL.match(value)) or (key == "query" and not TABLE.fullmatch(value))
    if is_query or key == "webhook":  # a webhook's path is its secret
        return HIDDEN
    return safe_uri(value) if key in LOCATIONS else value
