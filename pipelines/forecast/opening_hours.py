"""Hours and weekdays on which a series never has a row, because it is not open."""

import numpy as np

from ..core.calendar import DAY, WEEK, Calendar
from ..core.panel import Panel
from .adjustments.clock import to_local

CYCLES = 6  # how many weeks, and how many days, are looked at
MOST_CHANCE = 0.01  # that rows lost at random would look like a closed hour


def opening_history(calendar: Calendar) -> int:
    return CYCLES * max(_cycles(calendar), default=0)


def never_open(panel: Panel, calendar: Calendar, horizon: int) -> np.ndarray:
    """S×H: whether each step of the horizon falls at such an hour or on such a weekday."""
    shut = np.zeros((len(panel), horizon), bool)
    span = np.minimum(panel.origin - panel.start + 1, opening_history(calendar))
    recent = panel.count(panel.present, panel.origin - opening_history(calendar) + 1, panel.origin)
    gappy = np.flatnonzero((recent < 0.9 * span) & ~panel.negative_until(panel.origin).any(axis=1))
    if not len(gappy):
        return shut
    origins, flags = panel.origin[gappy], panel.present.astype(np.float32)[:, None]
    ahead = to_local(calendar, origins[:, None] + np.arange(1, horizon + 1))
    for cycle in _cycles(calendar):
        steps = origins[:, None] + np.arange(1 - CYCLES * cycle, 1)
        has_row = panel.gather(flags, gappy, steps[:, 0], CYCLES * cycle)[..., 0] == 1
        slot = np.arange(len(gappy))[:, None] * cycle + to_local(calendar, steps) % cycle
        rows, chances = (
            np.bincount(slot.ravel(), each.ravel(), len(gappy) * cycle).reshape(-1, cycle)
            for each in (has_row, steps >= panel.start[gappy, None])
        )
        is_open = rows > 0
        lost = 1 - rows.sum(axis=1) / ((chances * is_open).sum(axis=1) + 1)
        chance = lost[:, None] ** chances
        # One empty hour could be chance, so all of a series' empty hours are judged together.
        closed = ~is_open & (chances >= 2) & (np.where(is_open, 1, chance).prod(axis=1) * cycle < MOST_CHANCE)[:, None]
        closed &= (lost < 0.35)[:, None] & ((~is_open).sum(axis=1) > 3 * (chance * is_open).sum(axis=1))[:, None]
        # A meter that is read every other hour has not closed in between.
        openings = (is_open & ~np.roll(is_open, 1, axis=1)).sum(axis=1)
        closed &= (openings <= 2 * cycle * calendar.duration / DAY)[:, None]
        shut[gappy] |= np.take_along_axis(closed, ahead % cycle, axis=1)
    return shut


def _cycles(calendar: Calendar) -> list[int]:
    if not calendar.has_dates or calendar.unit not in ("microsecond", "day"):
        return []
    lengths = (length / calendar.duration for length in (DAY, WEEK))
    return [int(length) for length in lengths if 1 < length <= 2016 and length.is_integer()]
