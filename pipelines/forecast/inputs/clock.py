"""Steps by the local clock. When clocks change, 08:00 is 23 or 25 steps after 08:00, but always 24 local steps."""

from dataclasses import replace

import numpy as np

from ...core.calendar import DAY, HOUR, Calendar, from_wall, to_wall
from ...ingest.cycles import whole_cycles


def local_calendar(calendar: Calendar) -> Calendar:
    """The calendar whose steps are the local steps of this one."""
    return replace(calendar, zone=None) if _shifts(calendar) else calendar


def to_local(calendar: Calendar, steps: np.ndarray) -> np.ndarray:
    if not _shifts(calendar):
        return steps
    return (to_wall(calendar.instants(steps), calendar.zone) - calendar.shift) // calendar.every


def from_local(calendar: Calendar, steps: np.ndarray) -> np.ndarray:
    """An hour that clocks repeat is taken at its first time, and one that they skip at the jump."""
    if not _shifts(calendar):
        return steps
    instants = from_wall(steps * calendar.every + calendar.shift, calendar.zone)
    return -((calendar.shift - instants) // calendar.every)


def clock_cycles(calendar: Calendar) -> list[int]:
    """The local steps of a day and of a week, where those are several and whole."""
    return [] if calendar.unit == "business day" else whole_cycles(calendar)


def dates_of(calendar: Calendar, steps: np.ndarray) -> np.ndarray:
    """The local date of each step."""
    distinct, places = distinct_steps(steps)
    return (to_wall(calendar.instants(distinct), calendar.zone) // DAY).astype("M8[D]")[places]


def distinct_steps(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Steps to compute something for once, and where among them each of `steps` is."""
    if steps.size and np.ptp(steps) < steps.size:  # no sorting is needed
        return np.arange(steps.min(), steps.max() + 1), steps - steps.min()
    distinct, places = np.unique(steps, return_inverse=True)
    return distinct, places.reshape(steps.shape)


def day_of_month(dates: np.ndarray) -> np.ndarray:
    return (dates - dates.astype("M8[M]")).astype(np.int64) + 1


def month_length(dates: np.ndarray) -> np.ndarray:
    month = dates.astype("M8[M]")
    return ((month + 1).astype("M8[D]") - month.astype("M8[D]")).astype(np.int64)


def day_of_year(dates: np.ndarray) -> np.ndarray:
    """As if every month had 31 days, so that a date has one number in all years."""
    return dates.astype("M8[M]").astype(np.int64) % 12 * 31 + day_of_month(dates)


def _shifts(calendar: Calendar) -> bool:
    return calendar.zone not in (None, "UTC") and calendar.unit == "microsecond" and HOUR % calendar.every == 0
