"""A last row for a week, month, quarter or year that has not ended. Its amount so far would pass for a fall."""

import numpy as np
import pandas as pd

from ..core.calendar import DAY, WEEK, Calendar, to_wall
from .row_summary import Tally

COMPARED = 4  # earlier weeks


def now(zone: str | None) -> int:
    """As an instant. Times without a zone are taken to be this machine's."""
    return pd.Timestamp.now(zone).value // 1000


def is_under_way(step: int, observed: Tally, calendar: Calendar, as_of: int | None) -> bool:
    """By the clock, or on the night after `as_of`. An `as_of` that is the step's own time asks for that step."""
    label = int(calendar.instants(np.array([step]))[0])
    if not calendar.has_dates or calendar.duration < WEEK or label not in observed.times:
        return False
    moments = [now(calendar.zone)]
    if as_of is not None and as_of > label:
        moments.append(as_of + DAY)
    if calendar.unit == "month":
        return step in calendar.bins(np.array(moments))
    days = to_wall(np.array([label, *moments]), calendar.zone) // DAY
    length = calendar.duration / DAY
    for elapsed in (days[1:] - days[0]) / length:
        if -1 < elapsed < 0:  # the row is named after the last day of its week
            return True
        # Only Monday is surely a first day. Any other may be the last day of a week that has ended.
        if 0 <= elapsed < 1 and ((days[0] + 3) % 7 == 0 or _share_of_usual(observed, label) < (1 + elapsed) / 2):
            return True
    return False


def _share_of_usual(observed: Tally, label: int) -> float:
    means = (observed.amounts / observed.counts)[observed.times <= label][-1 - COMPARED :]
    usual = np.median(means[:-1]) if len(means) > 1 else 0
    return float(means[-1] / usual) if usual > 0 else 1
