"""Bins that the readings cover only in part. Their sums would pass for a fall in demand, so they are masked.

A bin is judged by how long it stays empty at its start or end, beside the other bins: a shop that always closes at
six has had a whole day by then.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.calendar import ALL_DAYS, DAY, Calendar, to_wall

NEGLIGIBLE = 0.02  # of a bin


@dataclass(frozen=True)
class Coverage:
    steps: list[int]  # the panel's first or last bin, if incomplete
    head: float  # the longest that a whole bin stays empty at its start
    tail: float  # and at its end
    spacing: float  # the mean time between readings

    def of_series(self, calendar: Calendar, first: np.ndarray, last: np.ndarray, readings: np.ndarray) -> np.ndarray:
        """2×S: whether a series starts, and whether it ends, within a bin. Only regular readings can tell that."""
        is_steady = (last - first <= 1.2 * self.spacing * (readings - 1)) & (last - first > 2 * calendar.duration)
        heads, tails = _empty_ends(calendar, first, last)
        return np.stack([heads > self.head, tails > self.tail]) & is_steady


def find_coverage(earliest: int, times: np.ndarray, calendar: Calendar) -> Coverage | None:
    """`times` are the latest distinct readings, in order. None if there is too little to judge by."""
    first, last = calendar.bins(np.array([earliest, times[-1]]))
    if last - first < 2 or len(times) < 3 or calendar.holds(times).all():
        return None
    _, starts, counts = np.unique(calendar.bins(times), return_index=True, return_counts=True)
    heads, tails = _empty_ends(calendar, times[starts], times[starts + counts - 1])
    gaps = np.diff(times)

    def longest(lengths: np.ndarray, share: float = 1) -> float:
        usual = np.quantile(lengths, share, method="higher") if len(lengths) > 1 else gaps.max() - 1
        return float(max(usual + NEGLIGIBLE * calendar.duration, np.median(gaps) - 1))

    # One holiday makes the longest wait long, so a bin with few readings is held to the usual wait instead.
    is_thin = counts < np.quantile(counts[1:-1] if len(counts) > 2 else counts, 0.1)
    head = _empty_ends(calendar, np.array([earliest]), times[-1:])[0][0]
    starts_late = head > longest(heads[1:], 0.9 if is_thin[0] else 1)
    ends_early = tails[-1] > longest(tails[:-1], 0.9 if is_thin[-1] else 1) or _awaits_a_weekday(times, calendar)
    steps = [int(step) for step, is_partial in ((first, starts_late), (last, ends_early)) if is_partial]
    return Coverage(steps, longest(heads[1:]), longest(tails[:-1]), float(gaps.mean()))


def _awaits_a_weekday(times: np.ndarray, calendar: Calendar) -> bool:
    """Whether the last bin has a day to come of a weekday that nearly always has readings."""
    days = np.unique(to_wall(times, calendar.zone) // DAY)
    if calendar.unit != "month" or np.ptp(days) < 56:
        return False
    is_usual = np.bincount(days % 7, minlength=7) > 0.9 * np.ptp(days) / 7
    ahead = np.arange(1, 8)
    same_bin = calendar.bins(times[-1] + ahead * DAY) == calendar.bins(times[-1:])
    return bool((is_usual[(days[-1] + ahead) % 7] & same_bin).any()) and calendar.every == 1


def _empty_ends(calendar: Calendar, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How long the bin of `first` was empty before it, and that of `last` after it."""
    shift = calendar.shift - (calendar.every - 1 if calendar.day < 0 else 0) - calendar.slack
    edges = replace(calendar, shift=shift, clock=0, day=1, weekdays=ALL_DAYS)
    return first - edges.instants(calendar.bins(first)), edges.instants(calendar.bins(last) + 1) - last - 1
