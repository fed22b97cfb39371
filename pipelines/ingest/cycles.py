"""The week or day over which the presence of rows repeats, as opening hours do."""

import numpy as np

from ..core.calendar import DAY, WEEK, Calendar, to_wall

LONGEST_CYCLE = 2016  # steps


def whole_cycles(calendar: Calendar) -> list[int]:
    """The steps in a day and in a week, where those are several and whole."""
    lengths = [length / calendar.duration for length in (DAY, WEEK) if calendar.has_dates]
    return [int(length) for length in lengths if 1 < length <= LONGEST_CYCLE and length.is_integer()]


def opening_cycle(calendar: Calendar, longest: float = LONGEST_CYCLE) -> int:
    """The steps in a week, or else in a day, if they are at most `longest`. Otherwise 1."""
    return max((cycle for cycle in whole_cycles(calendar) if cycle <= longest), default=1)


def places_in_cycle(steps: np.ndarray, cycle: int, calendar: Calendar) -> np.ndarray:
    """By the local clock, so that an opening hour keeps its place when the clocks change."""
    if calendar.zone and calendar.unit == "microsecond":
        steps = to_wall(calendar.instants(steps), calendar.zone) // calendar.every
    return steps % cycle
