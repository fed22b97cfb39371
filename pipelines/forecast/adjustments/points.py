"""What is known ahead about some steps: their known-future values, their days, and what is usual for their series."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ...core.calendar import DAY, WEEK, YEAR, Calendar
from ...core.panel import Panel
from ..inputs.clock import dates_of, distinct_steps, to_local
from ..inputs.holidays import days_by_holiday, place_of, years_of
from ..inputs.schema import Schema

Rest = Literal["quietest day", "Sunday", "quietest hour", "ordinary day"]
DayTest = Callable[[str | None, np.ndarray], np.ndarray]  # from a place and consecutive days to a flag for each

MARGIN = 10  # days around the steps, so that a day can be told by its neighbours
USUAL_STEPS = 400  # that show a series' usual value of a column, and its usual week
LEAST_WEEKS = 8
SUNDAY = 3  # days since 1970, which began on a Thursday
QUIET = 0.02  # of a series' mean: differences below this mean nothing


def is_coarse(calendar: Calendar) -> bool:
    """Whether a step holds several days."""
    return calendar.duration >= 2 * DAY


def steps_per_week(calendar: Calendar) -> int:
    """0 unless steps are days or parts of days."""
    steps = WEEK / calendar.duration
    return round(steps) if calendar.has_dates and not is_coarse(calendar) and abs(steps - round(steps)) < 1e-6 else 0


@dataclass(frozen=True)
class Points:
    """Some steps of some series of a panel, as two arrays of one shape. The steps need not have rows."""

    panel: Panel
    schema: Schema
    series: np.ndarray
    steps: np.ndarray

    @classmethod
    def of_rows(cls, panel: Panel, schema: Schema) -> "Points":
        return cls(panel, schema, np.repeat(np.arange(len(panel)), panel.lengths), panel.steps())

    @classmethod
    def of_windows(cls, panel: Panel, schema: Schema, first: np.ndarray, length: int) -> "Points":
        """S×length: so many steps of every series, from its `first`."""
        steps = first[:, None] + np.arange(length)
        return cls(panel, schema, np.broadcast_to(np.arange(len(panel))[:, None], steps.shape), steps)

    @cached_property
    def rows(self) -> np.ndarray:
        """Positions in the panel's arrays; -1 outside a series."""
        place = self.steps - self.panel.start[self.series]
        inside = (place >= 0) & (place < self.panel.lengths[self.series])
        return np.where(inside, self.panel.offsets[self.series] + place, -1)

    def read(self, column: np.ndarray) -> np.ndarray:
        """One of the panel's columns at these points; NaN outside a series."""
        return np.append(column, np.nan)[self.rows]

    def values(self, column: str) -> np.ndarray:
        """Of a known-future column; NaN where it is blank or has no row."""
        place = len(self.schema.past) + list(self.schema.future).index(column)
        return self.read(self.panel.covariates[:, place])

    @cached_property
    def has_row(self) -> np.ndarray:
        return self.read(self.panel.present) == 1

    def is_blank(self, column: str) -> np.ndarray:
        return np.isnan(self.values(column)) & self.has_row

    @cached_property
    def days(self) -> np.ndarray:
        """The first day of each point, since 1970. Where times are a count, the step stands in."""
        if not self.schema.calendar.has_dates:
            return self.steps
        return self._spans[0][self._steps[1]]

    @cached_property
    def places(self) -> tuple[list[str | None], np.ndarray]:
        """The places whose holidays apply, and which of them each of the S series is in."""
        asked = self.schema.holidays
        if not isinstance(asked, dict):
            return [asked], np.zeros(len(self.panel), np.int64)
        column = self.panel.static[:, list(self.schema.static).index(asked["column"])]
        values, which = np.unique(column, return_inverse=True)
        return [place_of(value) for value in values.tolist()], which

    @cached_property
    def is_holiday(self) -> np.ndarray:
        return self.share_of_days(any_holiday) > 0

    def share_of_days(self, test: DayTest) -> np.ndarray:
        """How much of each step falls on days that pass the test."""
        if not self.steps.size:
            return np.zeros(self.steps.shape)
        first, end = self._spans
        days = np.arange(first.min() - MARGIN, end.max() + MARGIN)
        passed = np.cumsum([test(place, days) for place in self.places[0]], axis=1)
        shares = (passed[:, end - days[0] - 1] - passed[:, first - days[0] - 1]) / (end - first)
        return shares.ravel()[self._cells]

    @cached_property
    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        return distinct_steps(self.steps)

    @cached_property
    def _spans(self) -> tuple[np.ndarray, np.ndarray]:
        return days_of_steps(self.schema.calendar, self._steps[0])

    @cached_property
    def _cells(self) -> np.ndarray:
        """Where each point is in a table of places × distinct steps."""
        distinct, which = self._steps
        return self.places[1][self.series] * len(distinct) + which


def days_of_steps(calendar: Calendar, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first day of each step, and the day after its last."""
    if not is_coarse(calendar):
        first = dates_of(calendar, steps).astype(np.int64)
        return first, first + 1
    edges = np.array([dates_of(calendar, steps), dates_of(calendar, steps + 1)])
    if calendar.unit == "month":  # a month may be dated by any of its days, and a quarter by its last month
        months_before = calendar.every - 1 if calendar.day < 0 else 0
        edges = (edges.astype("M8[M]") - months_before).astype("M8[D]")
    first, end = edges.astype(np.int64)
    return first, end


def any_holiday(place: str | None, days: np.ndarray) -> np.ndarray:
    by_holiday = days_by_holiday(place, *years_of(days)) if place else {}
    return np.isin(days, [day for each in by_holiday.values() for day in each])


@dataclass(frozen=True)
class Habits:
    """What is usual for each series of a panel, read when first asked for from the steps up to its `last`."""

    panel: Panel
    schema: Schema
    last: np.ndarray  # S
    _found: dict[tuple, np.ndarray] = field(default_factory=dict)

    def middle(self, column: str) -> np.ndarray:
        """S: the median of a known-future number of late, such as a series' usual price. NaN if it has none."""
        if (column,) not in self._found:
            steps_per_year = round(YEAR / self.schema.calendar.duration)
            values = self._recent(int(np.clip(steps_per_year, 12, self.length))).values(column)
            self._found[column,] = median(values, axis=1)
        return self._found[column,]

    def way_to_rest(self, points: Points, target: int, rest: Rest, *, added: bool) -> np.ndarray:
        """What would make each point like its series' time of rest: the log of a factor, or an amount `added`."""
        if (target,) not in self._found:
            self._found[target,] = self._usual_week(target)
        week = self._found[target,]  # S × 7 days from Thursday × steps of a day
        if not added:
            week = week.clip(0)
            week = np.log(week + QUIET * np.nan_to_num(week).mean(axis=(1, 2), keepdims=True) + 1e-300)
        if rest == "quietest hour":
            at_rest = np.fmin.reduce(median(week, axis=1), axis=1)[:, None, None]
        elif rest == "ordinary day":
            at_rest = median(week, axis=1)[:, None]
        else:
            quietest = np.nan_to_num(week, nan=np.inf).mean(axis=2).argmin(axis=1)
            at_rest = week[np.arange(len(week)), SUNDAY if rest == "Sunday" else quietest][:, None]
        way = np.nan_to_num(at_rest - week).reshape(len(week), -1)
        return way[points.series, self._slots(points.steps)]

    @property
    def length(self) -> int:
        """How many steps are read."""
        return max(USUAL_STEPS, LEAST_WEEKS * steps_per_week(self.schema.calendar))

    def _recent(self, length: int) -> Points:
        return Points.of_windows(self.panel, self.schema, self.last + 1 - length, length)

    def _slots(self, steps: np.ndarray) -> np.ndarray:
        """The place of each step in a week that starts on Thursday at midnight, by the local clock."""
        calendar = self.schema.calendar
        return to_local(calendar, steps) % round(WEEK / calendar.duration)

    def _usual_week(self, target: int) -> np.ndarray:
        slots = round(WEEK / self.schema.calendar.duration)
        weeks = self.length // slots
        recent = self._recent(weeks * slots)
        values = np.full((len(self.panel), weeks, slots), np.nan)
        week_number = np.arange(weeks * slots) // slots
        values[recent.series, week_number, self._slots(recent.steps)] = recent.read(self.panel.targets[:, target])
        return median(values, axis=1).reshape(len(values), 7, -1)


def median(values: np.ndarray, axis: int) -> np.ndarray:
    """The lower median of what is not NaN, and NaN of nothing. `np.nanmedian` is many times slower, and warns."""
    count = np.isfinite(values).sum(axis=axis, keepdims=True)
    return np.take_along_axis(np.sort(values, axis=axis), (count - 1).clip(0) // 2, axis=axis).squeeze(axis)
