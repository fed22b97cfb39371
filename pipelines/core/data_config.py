"""The `data` section of the config."""

import io
import re
from collections import Counter
from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self
from zoneinfo import ZoneInfo

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, field_validator, model_validator

from .calendar import DAY, WEEK, YEAR, Calendar
from .credentials import safe_uri
from .databases import is_database
from .limits import require_within

SQL = re.compile(r"""\s*(\(|--|/\*|(select|with|values|table)[\s(*"])""", re.IGNORECASE)  # as against a table's name
_FILE = re.compile(r"[/*]|\.(parquet|parq|pq|pqt|csv|tsv|tab|txt|gz|gzip|bz2|zst|xls[xmb]?|ods)$", re.IGNORECASE)


def _texts(value: Any) -> Any:
    """One value or several. YAML reads a column named 2024 as a number."""
    values = [] if value is None else value if isinstance(value, list | tuple) else [value]
    if any(isinstance(each, bool) for each in values):
        raise ValueError("YAML reads yes, no, on and off as true or false. Put the name in quotes")
    return [str(each) if isinstance(each, int | float) else each for each in values]


Columns = Annotated[list[str], BeforeValidator(_texts)]


def _require_query_with_database(path: str, query: str | None, key: str) -> None:
    if is_database(path) and not query:
        raise ValueError(f"`{key}.path` is a database. Add `{key}.query`, with a query or the name of a table")
    if query and "://" not in path:
        raise ValueError(f"`{key}.query` needs the URL of a database in `path`, such as sqlite:///shop.db")


class JoinConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    path: str | None = None  # None for the database of `data.path`
    query: str | None = None
    sheet: Columns = []


class DataConfig(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    path: str
    query: str | None = None
    join: list[JoinConfig] = []
    sheet: Columns = []
    layout: Literal["long", "wide"] = "long"
    id: Columns = []
    time: Annotated[Columns, Field(min_length=1, max_length=4)]
    targets: Annotated[Columns, Field(min_length=1)]
    past: Columns = []
    future: Columns = []
    static: Columns = []
    categorical: Columns = []
    stockout: str | None = None  # a flag: where it is set, the targets are only lower bounds of demand
    compare: Columns = []  # other forecasts of the row's time, which are scored and never read by a member
    lifecycle: str | None = None  # a table of the series' starts, ends and predecessors
    status: dict[str, str] = {}  # for a column of readings, the column that says whether each is valid
    count: str | None = None  # the name of an added column that holds 1, so that its sum counts the rows
    label: str | None = None  # the column of classes for `classify`, which no other task reads
    frequency: str | None = None
    aggregate: Literal["mean", "sum", "min", "max", "last"] | None = None
    duplicates: Literal["mean", "sum", "error"] | None = None
    missing: Annotated[list[str], BeforeValidator(_texts)] = []
    absent: Literal["missing", "zero"] | None = None
    respellings: Literal["merge", "keep"] | None = None  # of ids; None to judge by their values
    timezone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    weeks: Literal["iso", "sunday"] | None = None
    decimal: Literal[".", ","] | None = None
    encoding: str | None = None

    @property
    def values(self) -> list[str]:
        """The columns that become numbers, in the order of the panel."""
        return [*self.targets, *self.past, *self.future, *self.carried, *self.static]

    @property
    def carried(self) -> list[str]:
        """The columns that go with the rows, and are never inputs."""
        return [self.stockout, *self.compare] if self.stockout else self.compare

    @property
    def known_ahead(self) -> list[str]:
        """The columns whose values after the origin are kept."""
        return [*self.future, *self.compare]

    def target_compared(self, column: str) -> str:
        """The target that a compared column forecasts: the one that its name holds as a word, or else the first."""
        named = [each for each in self.targets if re.search(rf"(?i)(?<![^\W_]){re.escape(each)}(?![^\W_])", column)]
        return max(named, key=len, default=self.targets[0])

    def without_carried(self) -> Self:
        return self.model_copy(update={"stockout": None, "compare": [], "lifecycle": None})

    @property
    def sums_rows(self) -> bool:
        return (self.aggregate or self.duplicates) == "sum"

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.id, *self.time, *self.values]))

    @property
    def columns_to_read(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.status.values()]))

    @property
    def queries(self) -> list[tuple[str, str]]:
        """Those of the main table and the joins, each after the URL of its database."""
        main = [(self.path, self.query)] if self.query else []
        return main + [(join.path or self.path, join.query) for join in self.join if join.query]

    def without_source(self) -> Self:
        """As a model stores it. A model is given whole rows, and where they came from may hold credentials."""
        lifecycle = self.lifecycle and safe_uri(self.lifecycle)
        return self.model_copy(update={"path": "", "query": None, "join": [], "compare": [], "lifecycle": lifecycle})

    @field_validator("join", mode="before")
    @classmethod
    def _spelt_out(cls, entries: Any, info: ValidationInfo) -> Any:
        """Text is a path. Beside a database it is a query or a table's name, unless it looks like a path."""

        def spell_out(entry: Any) -> Any:
            if not isinstance(entry, str):
                return entry
            is_query = SQL.match(entry) or not _FILE.search(entry)
            return {"query" if info.data.get("query") and is_query else "path": entry}

        entries = [entries] if isinstance(entries, dict) else _texts(entries)
        return [spell_out(entry) for entry in entries]

    @model_validator(mode="after")
    def _has_its_sources(self) -> Self:
        if not self.path and (self.query or self.join):
            raise ValueError("`query` and `join` need `data.path`. Give a frame all of its columns instead")
        _require_query_with_database(self.path, self.query, "data")
        for join in self.join:
            if not join.path and not join.query:
                raise ValueError("each entry of `data.join` needs a `path` or a `query`")
            _require_query_with_database(join.path or self.path, join.query, "data.join")
        return self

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
        roles = Counter([*self.id, *self.time, *self.targets, *self.past, *self.future, *self.carried])
        roles.update(name for name in self.static if name not in self.id)
        for name, count in (*roles.items(), *Counter(self.static).items()):
            if count > 1:
                raise ValueError(f"column `{name}` is listed twice. Give each column one role")
        for name in self.categorical:
            if name not in (*self.past, *self.future, *self.static):
                raise ValueError(f"`data.categorical` names `{name}`. List it under `past`, `future` or `static` too")
        for name in self.status:
            if name not in self.values:
                raise ValueError(f"`data.status` names `{name}`. List it under `targets` or as a covariate too")
        if self.count and (self.count not in self.targets or not self.sums_rows):
            raise ValueError(f"`data.count` needs `{self.count}` under `data.targets`, and `data.aggregate: sum`")
        if self.layout == "wide" and (self.status or self.count):
            raise ValueError("`data.status` and `data.count` need a table with a row for each time. Remove them")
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
    masks_under_way: bool = False  # the values of a last period that has not ended are missing
    needs_local_days: str | None = None  # a key of the task's that asks which day each step falls on
    expects_thin_end: bool = False  # most series have ended as planned, so the few that go on are not early

    def silence_limit(self, calendar: Calendar) -> int:
        """The steps without an observation after which a series is taken to have ended."""
        step = calendar.duration
        patience = WEEK if step < DAY else 4 * WEEK if step < WEEK else YEAR / 2 if step < 4 * WEEK else YEAR
        return max(min(round(patience / step), 2016), 8, 2 * self.ahead)
