"""Isolated values far outside a series' recent range, such as a mistyped figure or a dropped reading.

Only earlier values decide, so a backtest finds the same ones as a real night. The first value of a lasting shift
therefore counts as a spike too, which does no harm: the values after it are kept.
"""

import numpy as np

from ...core.calendar import DAY, Calendar
from ...core.panel import Panel

FAR = 3.0  # times the recent peaks, or that much below the recent lows
FAR_IF_SPARSE = 20.0  # sparse demand comes in lumps
RECENT = 28  # steps; or the main season, if that is longer
LEAST_SEEN = 8
LONGEST_LAG = 400
AT_ONCE = 50_000


def recurring_lags(calendar: Calendar, cycles: list[str]) -> list[int]:
    """How many steps earlier a real peak would have shown itself before."""
    lags = {season * times for season in calendar.seasons for times in (1, 2, 3, 4)}
    if calendar.has_dates and calendar.duration >= DAY:
        for cycle, slack in (("month", 2), ("year", 2)):
            if cycle in cycles:
                length = round(calendar.cycles[cycle])
                lags |= set(range(length - slack, length + slack + 1)) if length > 12 else {length}
    return sorted(lag for lag in lags if 1 < lag <= max(LONGEST_LAG, calendar.seasons[0]))


def find_spikes(panel: Panel, season: int, lags: list[int], eventful: np.ndarray) -> np.ndarray:
    """N×C. On the N×C `eventful` steps, a value has to be three times as far out."""
    size = np.abs(panel.targets)
    spikes, jumps = np.zeros(size.shape, bool), np.zeros(size.shape, bool)
    farther = FAR * size
    jumps[1:] = ~((size[1:] <= farther[:-1]) & (farther[1:] >= size[:-1])) & np.isfinite(size[1:])
    found = np.column_stack(np.divmod(np.flatnonzero(jumps), size.shape[1]))
    for rows, targets in (found[i : i + AT_ONCE].T for i in range(0, len(found), AT_ONCE)):
        first = panel.offsets[np.searchsorted(panel.offsets, rows, side="right") - 1]
        unlike = _is_unlike_the_last(size, rows, targets, first)
        rows, targets, first = rows[unlike], targets[unlike], first[unlike]
        far = FAR * np.where(eventful[rows, targets], 3, 1)
        spikes[rows, targets] = _stands_out(size, rows, targets, first, far, season, lags)
    return spikes


def _is_unlike_the_last(size: np.ndarray, rows: np.ndarray, targets: np.ndarray, first: np.ndarray) -> np.ndarray:
    """A quick test on a few steps, which every spike passes and most jumps of small counts fail."""
    last = size.ravel().take((rows - np.arange(1, LEAST_SEEN + 1)[:, None]) * size.shape[1] + targets, mode="clip")
    value, low, high, highest = size[rows, targets], *np.sort(last, axis=0)[[1, -2, -1]]
    is_usual = (value <= FAR * high) & ((value >= low / FAR) | (low <= high / 5)) & ~np.isnan(highest)
    return (rows - first >= LEAST_SEEN) & ~is_usual


def _stands_out(
    size: np.ndarray,
    rows: np.ndarray,
    targets: np.ndarray,
    first: np.ndarray,
    far: np.ndarray,
    season: int,
    lags: list[int],
) -> np.ndarray:
    def earlier(by: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        places = rows[chosen, None] - by
        return np.where(places >= first[chosen, None], size[places.clip(0), targets[chosen, None]], np.nan)

    value = size[rows, targets]
    recent = np.sort(earlier(np.arange(1, min(max(RECENT, season), LONGEST_LAG) + 1), slice(None)), axis=1)
    seen, each = np.isfinite(recent).sum(axis=1), np.arange(len(rows))
    low, high = recent[:, 1], recent[each, seen - 2]  # the second from each end, as the first may be a spike itself
    sparse = (recent == 0).sum(axis=1) > 0.3 * seen
    above = (high > 0) & (value > high * np.where(sparse, FAR_IF_SPARSE, far))
    below = (value < low / far) & (low > high / 5)
    out = np.flatnonzero((above | below) & (seen >= LEAST_SEEN))
    then, now = earlier(np.array(lags, np.int64), out), value[out, None]
    recurs = np.where(above[out, None], then > now / 2, then < low[out, None] / 2).any(axis=1)
    return np.isin(each, out[~recurs])
