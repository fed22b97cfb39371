"""The config keys of forecasting."""

import math
from itertools import chain
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from ....models.registry import DEFAULTS, MODELS
from ...core.config import Config, Count, Section
from ...core.data_config import Columns, Scope
from ...core.errors import unknown
from ...core.limits import require_within

OUTPUT_COLUMNS = r"target|step|origin|forecast|mean|model|status|reason|spikes|grouping|sum_of_others|q\d+(_\d+)?"
VOLUME = "volume"  # as `importance`: a series counts by the size of its values
DIRECTIONS: dict[Any, int] = {"falls": -1, "rises": 1}  # of a target, as a known-future column rises
TABLES = {  # that a night may write, each with the keys that it needs
    "forecast": (),
    "series": (),
    "totals": ("totals",),
    "cumulative": ("cumulative",),
    "periods": ("periods",),
    "period_totals": ("periods", "totals"),
    "paths": ("paths",),
    "edits": ("edits",),
}
IN_ORDER = AfterValidator(lambda numbers: sorted(set(numbers)))
SHORTEST_FIRST = AfterValidator(lambda periods: sorted(set(periods), key="WMQ".index))

Level = Annotated[float, Field(gt=0, lt=1), AfterValidator(lambda level: round(level, 9))]


class HolidayColumn(Section):
    column: str


class Adjustments(Section):
    """What is taken out of a history before the members read it."""

    effects: bool = True
    masks: bool = True  # of stretches that came back
    shifts: bool = True
    cycles: bool = True  # a series' own
    last_step: bool = True  # if it looks incomplete
    subtotals: bool = True  # series that are sums of others, out of the totals
    opening_hours: bool | None = None  # whether targets are zero outside them. By default, amounts are


class ForecastConfig(Config):
    known_models: ClassVar = tuple(MODELS)

    horizon: Count
    quantiles: Annotated[list[Level], IN_ORDER] = Field(default=[0.1, 0.5, 0.9])
    origin: Literal["common", "per_series"] = "common"
    models: Annotated[list[str], Field(min_length=1)] = Field(default=DEFAULTS)
    holidays: str | HolidayColumn | None = None
    adjustments: Adjustments = Adjustments()
    effects: dict[str, dict[str, float | str]] = Field(default={})  # by target and known-future column
    importance: str | None = None
    totals: list[Columns] = Field(default=[])
    cumulative: Annotated[list[Count], IN_ORDER] | str = Field(default=[])  # or a static column
    periods: Annotated[list[Literal["W", "M", "Q"]], SHORTEST_FIRST] = Field(default=[])
    paths: Count | None = None
    edits: Annotated[str, Field(min_length=1)] | None = None

    @field_validator("horizon")
    @classmethod
    def _within_limit(cls, horizon: int) -> int:
        require_within("steps of horizon", horizon, "Shorten `horizon`, or bin to a longer `data.frequency`.")
        return horizon

    @field_validator("holidays", mode="before")
    @classmethod
    def _known_place(cls, holidays: Any) -> Any:
        if holidays is False:
            raise ValueError('YAML reads NO as false. For Norway write "NO", and for no holidays remove the key')
        if isinstance(holidays, str):
            from .holidays import check_place

            return check_place(holidays.upper())
        return holidays

    @field_validator("effects", mode="before")
    @classmethod
    def _statements_by_target(cls, effects: Any) -> Any:
        if not isinstance(effects, dict) or not all(isinstance(each, dict) for each in effects.values()):
            raise ValueError("name a target and then a known-future column, such as {sales: {price: falls}}")
        for column, stated in chain.from_iterable(each.items() for each in effects.values()):
            is_number = type(stated) in (int, float) and math.isfinite(stated)
            if not (is_number or isinstance(stated, str)):
                raise ValueError(f"`{column}` is {stated!r}. Write `falls`, `rises`, an elasticity or a static column")
        return effects

    @model_validator(mode="after")
    def _states_effects_of_its_own_columns(self) -> Self:
        if self.effects and not self.adjustments.effects:
            raise ValueError("`effects` are stated, and `adjustments.effects` is false. Remove one of the two")
        for target, by_column in self.effects.items():
            if target not in self.data.targets:
                raise ValueError(f"in `effects`: {unknown('target', target, self.data.targets)}")
            for column, stated in by_column.items():
                if column not in self.data.future:
                    raise ValueError(f"`effects.{target}` names `{column}`. List that column under `data.future` too")
                if isinstance(stated, str) and stated not in (*DIRECTIONS, *self.data.static):
                    raise ValueError(
                        f"`effects.{target}.{column}` is `{stated}`. Write `falls`, `rises`, an elasticity, or a "
                        "column of elasticities that is listed under `data.static`"
                    )
        return self

    @model_validator(mode="after")
    def _names_its_own_columns(self) -> Self:
        if isinstance(self.holidays, HolidayColumn) and self.holidays.column not in self.data.static:
            raise ValueError(f"`holidays.column` is `{self.holidays.column}`. List that column under `data.static` too")
        if self.importance not in (None, VOLUME, *self.data.static):
            raise ValueError(
                f"`importance` is `{self.importance}`. Write `{VOLUME}`, or list it under `data.static` too"
            )
        for delivery in self.deliver:
            if key := self.key_lacking_for(delivery.table):
                raise ValueError(f"`deliver` names the table `{delivery.table}`, which needs the key `{key}`. Add it")
        return self

    @model_validator(mode="after")
    def _can_be_summed(self) -> Self:
        lasting = list(dict.fromkeys([*self.data.id, *self.data.static]))
        for name in chain.from_iterable(self.totals):
            if name in lasting:
                continue
            if name in self.data.columns:
                raise ValueError(
                    f"`totals` groups by `{name}`, which changes over time. Group by columns of `data.id` or "
                    "`data.static`; if each series has one value of it, list it under `data.static` instead"
                )
            raise ValueError(f"in `totals`: {unknown('id or static column', name, lasting)} Or add it to `data.static`")
        if len({frozenset(grouping) for grouping in self.totals}) < len(self.totals):
            raise ValueError("`totals` has one grouping twice. Remove one")
        if self.totals and self.origin == "per_series":
            raise ValueError("`totals` need series that are forecast for the same times. Remove `origin: per_series`")
        if isinstance(self.cumulative, str):
            if self.cumulative not in self.data.static:
                raise ValueError(
                    f"`cumulative` is `{self.cumulative}`. List that column under `data.static` too, "
                    "or write numbers of steps, such as [7, 28]"
                )
        elif (steps := max(self.cumulative, default=0)) > self.horizon:
            raise ValueError(f"`cumulative` sums {steps} steps, and `horizon` is {self.horizon}. Raise `horizon`")
        return self

    @property
    def has_sums(self) -> bool:
        return bool(self.totals or self.cumulative or self.periods or self.paths)

    def key_lacking_for(self, table: str) -> str | None:
        return next((key for key in TABLES[table] if not getattr(self, key)), None)

    @property
    def scope(self) -> Scope:
        return Scope(
            self.data,
            self.horizon,
            self.origin == "per_series",
            OUTPUT_COLUMNS,
            masks_under_way=self.adjustments.last_step,
            needs_local_days="periods" if self.periods else "holidays" if self.holidays else None,
        )
