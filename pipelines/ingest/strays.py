"""Dates far from the rest: a typing error, a placeholder, or a clock that was reset."""

import numpy as np

from ..core.calendar import DAY, YEAR
from ..readers.values.times import TimeStyle
from .row_summary import EARLIEST, LATEST, RowSummary
from .under_way import now

MOST_STRAYS = 10  # distinct times at each end, unless they are remote
REMOTE = 5  # times the span of the rest


def without_strays(summary: RowSummary) -> tuple[int, int]:
    """The range of the observed times that is left without the strays at either end."""
    times = summary.observed.times
    start, stop = _without_remote(times)
    first, last = _without_few(times[start:stop], summary.observed.counts[start:stop])
    earliest = _with_old_series(times[start + first], summary)
    return int(np.searchsorted(times, earliest)), start + last


def name_strays(strays: np.ndarray, style: TimeStyle) -> str:
    if len(strays) <= MOST_STRAYS:
        return ", ".join(map(style.show, strays))
    return f"{len(strays):,} from {style.show(strays[0])} to {style.show(strays[-1])}"


def _with_old_series(earliest: int, summary: RowSummary) -> int:
    """Several values of a series that has no later one are no strays. They are all that tells of its size."""
    spans = summary.spans.drop_null()
    first = spans["first"].to_numpy()
    last = spans["last"].to_numpy()
    return int(first[(first < last) & (last < earliest)].min(initial=earliest))


def _without_remote(times: np.ndarray) -> tuple[int, int]:
    """A clock that is reset gives a run of times, years away."""
    gaps = np.diff(times)
    if len(times) == EARLIEST + LATEST:
        gaps[EARLIEST - 1] = 0  # the times in between were not kept
    start = 0
    stop = len(times)
    for index in np.flatnonzero(gaps > YEAR).tolist():
        before = times[: index + 1]
        after = times[index + 1 :]
        if len(before) < len(after) / 4 and gaps[index] > REMOTE * np.ptp(after):
            start = index + 1
        elif len(after) < len(before) / 4 and gaps[index] > REMOTE * np.ptp(before) and after[0] > now(None):
            stop = min(stop, index + 1)
    return start, stop


def _without_few(times: np.ndarray, counts: np.ndarray) -> tuple[int, int]:
    """The range of the times that is left without the few at either end that lie far from the rest."""
    if len(times) < 6:
        return 0, len(times)
    most = int(np.clip(len(times) // 10, 1, MOST_STRAYS))
    core = times[most:-most]
    usual_gaps = np.diff(core[-(LATEST - MOST_STRAYS) :])
    typical, span = np.median(usual_gaps), core[-1] - core[0]
    gaps = np.diff(times)
    unusual = gaps > 3 * usual_gaps.max()
    early = unusual & (gaps > max(30 * typical, span))
    # A late stray would move the origin, so less distance will do, above all if few series share it.
    thin = np.maximum.accumulate(counts[::-1])[::-1][1:] < 0.4 * np.median(counts)
    late = unusual & (gaps > np.where(thin, 5 * typical, max(30 * typical, min(span, 300 * DAY))))
    start = max((index + 1 for index in range(most) if early[index]), default=0)
    return start, min((index + 1 for index in range(len(gaps) - most, len(gaps)) if late[index]), default=len(times))
