"""The `data` section of the config."""

import io
from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from .limits import require_within


def _texts(value: Any) -> Any:
    """One value or several. YAML reads a column named 2024 as a number."""
    values = [] if value is None else value if isinstance(value, list | tuple) else [value]
    if any(isinstance(each, bool) for each in values):
        raise ValueError("YAML reads yes, no, on and off as true or false. Put the name in quotes")
    return [str(each) if isinstance(each, int | float) else each for each in values]


Columns = Annotated[list[str], BeforeValidator(_texts)]


class DataConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    path: str
    sheet: Columns = []
    layout: Literal["long", "wide"] = "long"
    id: Columns = []
    time: Annotated[Columns, Field(min_length=1, max_length=4)]
    targets: Annotated[Columns, Field(min_length=1)]
    past: Columns = []
    future: Columns = []
    static: Columns = []
    categorical: Columns = []
    label: str | None = None  # the column of classes for `classify`, which no other task reads
    frequency: str | None = None
    aggregate: Literal["mean", "sum", "min", "max", "last"] | None = None
    duplicates: Literal["mean", "sum", "error"] = "mean"
    missing: Annotated[list[str], BeforeValidator(_texts)] = []
    absent: Literal["missing", "zero"] = "missing"
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    weeks: Literal["iso", "sunday"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @property
    def values(self) -> list[str]:
        """The columns that become numbers, in the order of the panel."""
        return [*self.targets, *self.past, *self.future, *self.static]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.id, *self.time, *self.values]))

    @field_validator("timezone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        try:
            return zone and ZoneInfo(zone).key
        except (KeyError, ValueError, OSError):
            raise ValueError(f"unknown zone `{zone}`. Write a name such as Europe/Berlin or UTC") from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            return encoding and io.TextIOWrapper(io.BytesIO(), encoding).encoding
        except LookupError:
            raise ValueError(f"unknown encoding `{encoding}`. Write a name such as cp1251 or shift_jis") from None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        require_within("targets", len(self.targets), "Store them as series instead, with an id column that names each.")
        require_within("covariates", len(self.values) - len(self.targets), "List fewer.")
        # An id may also be a static covariate: that is how a model learns what a region's stores share.
        roles = Counter([*self.id, *self.time, *self.targets, *self.past, *self.future])
        roles.update(name for name in self.static if name not in self.id)
        for name, count in (*roles.items(), *Counter(self.static).items()):
            if count > 1:
                raise ValueError(f"column `{name}` is listed twice. Give each column one role")
        for name in self.categorical:
            if name not in (*self.past, *self.future, *self.static):
                raise ValueError(f"`data.categorical` names `{name}`. List it under `past`, `future` or `static` too")
        if self.aggregate and not self.frequency:
            raise ValueError("`data.aggregate` needs `data.frequency`, the size of the bins. Add it")
        return self


@dataclass(frozen=True)
class Scope:
    """What a task asks of ingest."""

    data: DataConfig
    ahead: int = 0  # steps after the origin whose known-future values are kept
    per_series: bool = True  # each series has its own last observation as its origin
    reserved: str = ""  # a pattern for the task's own output columns, which no id or time column may be named like
    to_last_row: bool = False  # a series ends at its last row, even if that holds no value
