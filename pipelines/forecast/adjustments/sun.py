"""Which series follow the sun, and so keep their absolute times of day when the clocks change."""

from dataclasses import dataclass, replace

import numpy as np

from ....models.gaps import mean_observed
from ...core.calendar import DAY, Calendar
from ...core.panel import Panel
from ..inputs.clock import from_local, to_local
from ..inputs.schema import Schema

DAYS_READ = 270  # so that a change of the clocks is always among them, with its days on either side
DAYS_COMPARED = 14  # on either side of a change
LEAST_DAYS = 7  # or the Sunday of the change would be set against working days
CLOSER = 0.5  # how unlike the days on both sides may be by the sun, against how unlike they are by the clock
MOST_UNLIKE = 0.2  # of their variance, or they have no daily shape to go by
A_WINTER_DAY = 18_276 * DAY  # 15 January 2020
MOST_SERIES = 200  # that show the panel's share


@dataclass(frozen=True)
class Clocks:
    """The steps that members see. Those of a series that follows the sun are January's local steps all year."""

    calendar: Calendar
    by_sun: np.ndarray  # S

    @classmethod
    def of(cls, panel: Panel, schema: Schema) -> "Clocks":
        """Each series is asked only if the panel has both kinds. One that cannot tell goes with most."""
        by_sun = np.full(len(panel), schema.sun_share > 0.5)
        if steps_to_tell(schema):
            sun, clock = _signs(panel, schema.calendar)
            by_sun = sun | (by_sun & ~clock)
        return cls(schema.calendar if schema.follows_local_clock else replace(schema.calendar, zone=None), by_sun)

    def local(self, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
        by_clock = to_local(self.calendar, steps)
        return np.where(self.by_sun[series], steps + self._offset, by_clock) if self.by_sun.any() else by_clock

    def absolute(self, series: np.ndarray, local: np.ndarray) -> np.ndarray:
        by_clock = from_local(self.calendar, local)
        return np.where(self.by_sun[series], local - self._offset, by_clock) if self.by_sun.any() else by_clock

    @property
    def _offset(self) -> np.ndarray:
        step = np.array([A_WINTER_DAY // self.calendar.every])
        return to_local(self.calendar, step) - step


def sun_share(sample: Panel, schema: Schema) -> float:
    """Of the series that can tell."""
    if schema.local_calendar == schema.calendar:
        return 0.0
    sun, clock = _signs(sample.take(np.arange(min(len(sample), MOST_SERIES))), schema.calendar)
    return float(sun.sum() / max(sun.sum() + clock.sum(), 1))


def steps_to_tell(schema: Schema) -> int:
    """Of history, to tell which series follow the sun."""
    return DAYS_READ * DAY // schema.calendar.every if 0 < schema.sun_share < 1 else 0


def _signs(panel: Panel, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """S each: whether a series' day clearly kept its shape by the sun across the changes, and whether by the clock."""
    day = DAY // calendar.every
    unlike = np.zeros((2, len(panel)))
    compared = np.zeros(len(panel))
    for change, shift in _changes(panel, calendar):
        age = panel.origin - change
        series = np.flatnonzero((age >= LEAST_DAYS * day) & (age < (DAYS_READ - DAYS_COMPARED) * day))
        before = _daily_shape(panel, series, change - DAYS_COMPARED * day, day)
        after = _daily_shape(panel, series, change, day)
        for kind, moved in enumerate([after, np.roll(after, shift, axis=1)]):
            unlike[kind, series] += np.nansum(((before - moved) ** 2).mean(axis=1), axis=1)
        compared[series] += np.isfinite(before + after).all(axis=1).sum(axis=1)
    sun, clock = (unlike < CLOSER * unlike[::-1]) & (unlike < MOST_UNLIKE * compared)
    return sun, clock


def _changes(panel: Panel, calendar: Calendar) -> list[tuple[int, int]]:
    """The first step after each recent change of the clocks, and by how many steps they went forward."""
    if not len(panel):
        return []
    steps = np.arange(panel.origin.min() - DAYS_READ * DAY // calendar.every, panel.origin.max() + 1)
    shifts = np.diff(to_local(calendar, steps) - steps)
    return [(int(steps[place + 1]), int(shifts[place])) for place in np.flatnonzero(shifts)]


def _daily_shape(panel: Panel, series: np.ndarray, first: int, day: int) -> np.ndarray:
    """·×day×C: the mean of the days from the `first` step, standardised. NaN where it is flat or unknown."""
    targets = panel.targets.shape[1]
    values = panel.gather(panel.targets, series, np.full(len(series), first), DAYS_COMPARED * day)
    values[first + np.arange(DAYS_COMPARED * day) > panel.origin[series, None]] = np.nan
    by_day = values.reshape(len(series), DAYS_COMPARED, day, targets)
    shape = np.nan_to_num(mean_observed(by_day))  # solar output may have no rows at night
    shape -= shape.mean(axis=1, keepdims=True)
    size = shape.std(axis=1, keepdims=True)
    return np.divide(shape, size, out=np.full(shape.shape, np.nan), where=size > 0)
