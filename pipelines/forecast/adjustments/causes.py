"""What can have an effect: the state or amount of a known-future column, a holiday, working days, a stretch of days.

A cause says how far it is present at each point: 0 or 1 for a state, the share of its days in a week or month, and any
number for a curve. Causes are stored with a forecaster, so a change to one changes what stored forecasters give.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from ..inputs.clock import day_of_month, day_of_year, month_length
from ..inputs.holidays import days_by_holiday, days_in_lieu, made_up_days, names_today, working_days, years_of
from .points import Habits, Points, any_holiday, is_coarse

Cycle = Literal["month", "month from its end", "year"]
POSITIONS: dict[Cycle, int] = {"month": 31, "month from its end": 31, "year": 372}
HOLIDAYS, DATE = "Holidays", "Day of the month or year"  # the groups of causes that are no column
DAYS_PER_MONTH = 30.4375
WORKING_SHARE = 5 / 7
NOWHERE = 10_000  # the position of a day that lies in no stretch
KINDS: dict[str, type["Cause"]] = {}  # by the name under which they are stored


@dataclass(frozen=True)
class Cause:
    counts_days: ClassVar = False  # in a week or month, each of its days then adds as much as another
    is_declared: ClassVar = True  # by the user or the law; otherwise it was picked from many by the data

    def __init_subclass__(cls) -> None:
        KINDS[cls.__name__] = cls

    @property
    def group(self) -> str:
        """The column that it reads, or else HOLIDAYS or DATE."""
        return getattr(self, "column", DATE)

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        raise NotImplementedError

    def occasions(self, days: np.ndarray) -> np.ndarray:
        """A rising number for each day, which is the same for days that are one occurrence."""
        return days

    def to_stored(self) -> dict[str, Any]:
        return {"kind": type(self).__name__} | {each.name: _stored(getattr(self, each.name)) for each in fields(self)}

    @staticmethod
    def from_stored(stored: dict[str, Any]) -> "Cause":
        kind = KINDS[stored["kind"]]
        return kind(**{name: _restored(value) for name, value in stored.items() if name != "kind"})


@dataclass(frozen=True)
class State(Cause):
    """A column has this category or number. None is a blank."""

    column: str
    value: float | None

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        is_on = points.is_blank(self.column) if self.value is None else points.values(self.column) == self.value
        return is_on.astype(float)


@dataclass(frozen=True)
class Amount(Cause):
    """A column has any number but zero."""

    column: str

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        return (np.abs(points.values(self.column)) > 0).astype(float)


@dataclass(frozen=True)
class OfDays(Cause):
    """A cause that is present on whole days."""

    counts_days: ClassVar = True

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        return points.share_of_days(self.holds_on)


@dataclass(frozen=True)
class Holiday(OfDays):
    """The days that lie `offset` days after a holiday's. With no `name`, after any holiday's.

    The package may rename a holiday, so it is known by the days on which it `fell` in each place.
    """

    name: str = ""
    fell: tuple[tuple[str, tuple[int, ...]], ...] = ()
    offset: int = 0
    part: Literal["all", "first day", "in lieu", "not in lieu"] = "all"

    group = HOLIDAYS

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        if not place:
            return np.zeros(days.shape, bool)
        if self.part == "in lieu":
            return np.isin(days, days_in_lieu(place, *years_of(days)))
        own = self.days_in(place, *years_of(days)) if self.name else days[any_holiday(place, days)]
        if self.part == "not in lieu":
            own = np.setdiff1d(own, days_in_lieu(place, *years_of(days)))
        if self.part == "first day":
            own = _first_days(own)
        return np.isin(days, own + self.offset)

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        share = super().at(points, habits)
        is_beside = self.offset and not is_coarse(points.schema.calendar)
        return share * ~points.is_holiday if is_beside else share

    def days_in(self, place: str, first_year: int, last_year: int) -> np.ndarray:
        """Of a holiday with a name, in order."""
        fell = dict(self.fell).get(place)
        names = names_today(place, fell) if fell else [self.name]
        by_holiday = days_by_holiday(place, first_year, last_year)
        return np.unique([day for name in names for day in by_holiday.get(name, [])])

    def starts(self, place: str, first_year: int, last_year: int) -> np.ndarray:
        """The first day of each time that it comes, wherever the day off for it is."""
        years = first_year, last_year
        return _first_days(np.setdiff1d(self.days_in(place, *years), days_in_lieu(place, *years))).astype(np.int64)


@dataclass(frozen=True)
class MadeUpDay(OfDays):
    """A weekend day that is worked, to make up for a day off beside a holiday."""

    group = HOLIDAYS

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        return np.isin(days, made_up_days(place, *years_of(days)) if place else [])


@dataclass(frozen=True)
class LostWorkingDays(Cause):
    """The share of its working days that a week or month lacks, against five in seven. A long month may have more."""

    counts_days: ClassVar = True

    offset: int = 0  # by which the step's days lie before those that its date implies

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        def is_worked(place: str | None, days: np.ndarray) -> np.ndarray:
            return np.isin(days - self.offset, working_days(place, *years_of(days - self.offset)))

        return 1 - points.share_of_days(is_worked) / WORKING_SHARE


@dataclass(frozen=True, kw_only=True)
class Stretch(OfDays):
    """So many positions from the `first`, on some scale by which days are counted. The data picks one of many."""

    is_declared: ClassVar = False
    wraps: ClassVar = False  # whether the last of its positions is followed by the first

    first: int = 0
    length: int = 1

    @property
    def positions(self) -> range:
        """Those that are searched."""
        raise NotImplementedError

    @property
    def ends(self) -> list[int]:
        """Its first position, and its last if that is another."""
        return list(dict.fromkeys([self.first, self._wrapped(self.first + self.length - 1)]))

    def position(self, place: str | None, days: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        into = self._wrapped(self.position(place, days) - self.first)
        return (into >= 0) & (into < self.length)

    def widened(self, earlier: int, later: int) -> Self:
        return replace(self, first=self._wrapped(self.first - earlier), length=self.length + earlier + later)

    def _wrapped(self, positions: Any) -> Any:
        return positions % len(self.positions) if self.wraps else positions


@dataclass(frozen=True)
class Around(Stretch):
    """Counted in days from the first day of a feast that moves, such as the month before Eid al-Fitr."""

    feast: Holiday
    reach: int  # days that are searched on either side

    group = HOLIDAYS

    @property
    def positions(self) -> range:
        return range(-self.reach, self.reach + 1)

    def position(self, place: str | None, days: np.ndarray) -> np.ndarray:
        starts = self._starts(place, days)
        return days - starts[_nearest(starts, days)] if len(starts) else np.full(days.shape, NOWHERE)

    def occasions(self, days: np.ndarray) -> np.ndarray:
        """Other places keep a feast within weeks of the first."""
        return _nearest(self._starts(self.feast.fell[0][0], days), days)

    def _starts(self, place: str | None, days: np.ndarray) -> np.ndarray:
        if not place or not days.size:
            return np.zeros(0, np.int64)
        first_year, last_year = years_of(days)
        return self.feast.starts(place, first_year - 1, last_year + 1)


@dataclass(frozen=True)
class Turn(Stretch):
    """Counted in working days from the turn of a month, quarter or year: -1 is the last before it, and 0 the first."""

    months: int

    positions = range(-7, 7)

    def position(self, place: str | None, days: np.ndarray) -> np.ndarray:
        first_year, last_year = years_of(days)
        worked = working_days(place, first_year, last_year + 1)
        turns = (self.occasions(days) * self.months).astype("M8[M]").astype("M8[D]").astype(np.int64)
        return np.where(np.isin(days, worked), np.searchsorted(worked, days) - np.searchsorted(worked, turns), NOWHERE)

    def occasions(self, days: np.ndarray) -> np.ndarray:
        """The number of the nearest turn."""
        return number_of("month", days + round(self.months * DAYS_PER_MONTH / 2)) // self.months


@dataclass(frozen=True)
class Dates(Stretch):
    """Counted in the days of a cycle, and perhaps running on into the next."""

    wraps: ClassVar = True

    cycle: Cycle

    @property
    def positions(self) -> range:
        return range(POSITIONS[self.cycle])

    def position(self, place: str | None, days: np.ndarray) -> np.ndarray:
        return position_in(self.cycle, days)

    def occasions(self, days: np.ndarray) -> np.ndarray:
        return number_of(self.cycle, days) - (position_in(self.cycle, days) < self.first)

    def others(self) -> "Dates":
        """The rest of the cycle."""
        return replace(self, first=self._wrapped(self.first + self.length), length=len(self.positions) - self.length)


@dataclass(frozen=True)
class WorkingDay(OfDays):
    """A day of the month, or the Friday before if that is at a weekend. The 1st moves to the Monday after."""

    is_declared: ClassVar = False

    day: int  # 31 is any month's last

    def holds_on(self, place: str | None, days: np.ndarray) -> np.ndarray:
        dates = days.astype("M8[D]")
        due = dates - day_of_month(dates) + np.minimum(self.day, month_length(dates))
        return dates == np.busday_offset(due, 0, "forward" if self.day == 1 else "backward")

    def occasions(self, days: np.ndarray) -> np.ndarray:
        return number_of("month", days)


@dataclass(frozen=True)
class MonthLength(Cause):
    """The log of a month's days over the average month's."""

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        return np.log(month_length(points.days.astype("M8[D]")) / DAYS_PER_MONTH)


@dataclass(frozen=True)
class HolidaySteps(Cause):
    """The whole of each step that holds one of the `days` of its place; with none listed, that holds any holiday."""

    name: str = ""
    days: tuple[tuple[str, tuple[int, ...]], ...] = ()

    group = HOLIDAYS

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        if not self.name:
            return points.is_holiday.astype(float)
        listed = dict(self.days)
        return np.ceil(points.share_of_days(lambda place, days: np.isin(days, listed.get(place or "", ()))))


@dataclass(frozen=True)
class Sum(Cause):
    """Causes of one group, each times its height, to which a series responds with one strength."""

    parts: tuple[Cause, ...]
    heights: tuple[float, ...]

    @property
    def group(self) -> str:
        return self.parts[0].group

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        total = np.zeros(points.steps.shape)
        for part, height in zip(self.parts, self.heights, strict=True):
            total += height * part.at(points, habits)
        return total


def position_in(cycle: Cycle, days: np.ndarray) -> np.ndarray:
    """From 0, as if every month had 31 days. So a date has one position in all years."""
    dates = days.astype("M8[D]")
    if cycle == "year":
        return day_of_year(dates) - 1
    missing = POSITIONS[cycle] - month_length(dates) if cycle == "month from its end" else 0
    return day_of_month(dates) - 1 + missing


def number_of(cycle: Cycle, days: np.ndarray) -> np.ndarray:
    """Which year or month each day is in."""
    return days.astype("M8[D]").astype("M8[Y]" if cycle == "year" else "M8[M]").astype(np.int64)


def _first_days(days: np.ndarray) -> np.ndarray:
    return days[np.diff(days, prepend=-np.inf) > DAYS_PER_MONTH]


def _nearest(anchors: np.ndarray, days: np.ndarray) -> np.ndarray:
    """For each day, the place of the nearest of some days in order."""
    return np.searchsorted((anchors[1:] + anchors[:-1]) / 2, days)


def _stored(value: Any) -> Any:
    if isinstance(value, Cause):
        return value.to_stored()
    return [_stored(each) for each in value] if isinstance(value, tuple) else value


def _restored(value: Any) -> Any:
    if isinstance(value, dict):
        return Cause.from_stored(value)
    return tuple(_restored(each) for each in value) if isinstance(value, list) else value
