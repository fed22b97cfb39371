"""The week or day over which the presence of rows repeats, as opening hours do."""

import numpy as np

from ..core.calendar import DAY, WEEK, Calendar

LONGEST_CYCLE = 2016  # steps


def opening_cycle(calendar: Calendar, longest: float = LONGEST_CYCLE) -> int:
    """The steps in a week, or else in a day, if they are at most `longest`. Otherwise 1."""
    if not calendar.has_dates:
        return 1
    lengths = np.array([WEEK, DAY]) / calendar.duration
    return next((int(length) for length in lengths if length.is_integer() and length <= min(longest, LONGEST_CYCLE)), 1)
