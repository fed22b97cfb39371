"""The data's periods in words."""

import numpy as np

from ...models.spectrum import data_periods
from ..core.calendar import DAY, HOUR, MINUTE, SECOND, WEEK, YEAR, Calendar
from ..core.panel import Panel

SEARCHED = 200  # targets of series
UNITS = {"year": YEAR, "month": YEAR / 12, "week": WEEK, "day": DAY, "hour": HOUR, "minute": MINUTE, "second": SECOND}


def named_periods(sample: Panel, calendar: Calendar) -> list[tuple[str, float]]:
    """The strongest first, each with its share of the variance."""
    some = sample.take(np.arange(min(len(sample), max(1, SEARCHED // sample.targets.shape[1]))))
    found = data_periods(np.split(some.targets, some.offsets[1:-1]), seasons=calendar.seasons)
    return [(in_words(period, calendar), share) for period, share in found]


def in_words(period: int, calendar: Calendar) -> str:
    """Such as "24 steps (a day)". Only the steps, unless they come to a whole number of some unit."""
    for unit, size in UNITS.items() if calendar.has_dates else ():
        count = round(period * calendar.duration / size)
        slack = 0.02 if unit in ("year", "month") else 1e-6  # these two hold no whole number of weeks
        if 0 < count <= 100 and abs(period * calendar.duration / size / count - 1) < slack:
            words = f"{count} {unit}s" if count > 1 else "an hour" if unit == "hour" else f"a {unit}"
            return f"{period} steps ({words})"
    return f"{period} steps"
