"""The week or day over which the presence of rows repeats, as opening hours do."""

import numpy as np

from ..core.calendar import DAY, WEEK, Calendar, to_wall

LONGEST_CYCLE = 2016  # steps


def opening_cycle(calendar: Calendar, longest: float = LONGEST_CYCLE) -> int:
    """The steps in a week, or else in a day, if they are at most `longest`. Otherwise 1."""
    if not calendar.has_dates:
        return 1
    lengths = np.array([WEEK, DAY]) / calendar.duration
    return next((int(length) for length in lengths if length.is_integer() and length <= min(longest, LONGEST_CYCLE)), 1)


def places_in_cycle(steps: np.ndarray, cycle: int, calendar: Calendar) -> np.ndarray:
    """By the local clock, so that an opening hour keeps its place when the clocks change."""
    if calendar.zone and calendar.unit == "microsecond":
        steps = to_wall(calendar.instants(steps), calendar.zone) // calendar.every
    return steps % cycle
