"""The common origin: where the bulk of the series end, so that a few early rows do not move it.

A step's rows are held against those of the same step in the weeks before. So a Sunday on which few stores open is
whole, and so is any day of a sparse log of orders.
"""

from dataclasses import dataclass

import numpy as np

from ..core.calendar import Calendar
from ..core.data_config import Scope
from .cycles import opening_cycle
from .row_summary import RowSummary

FEW = 0.3  # of the usual rows, and of the series that still run
CYCLES = 3  # that show what is usual. Their median passes over a holiday
NOISE = 2  # median changes from one cycle to the next


@dataclass(frozen=True)
class Ending:
    origin: int
    early_series: int = 0  # about so many go on after it


def find_ending(summary: RowSummary, latest: int, calendar: Calendar, scope: Scope) -> Ending:
    """`latest` is the last observation that is no stray."""
    newest = int(calendar.bins(np.array([latest]))[0])
    if scope.per_series or scope.expects_thin_end:
        return Ending(newest)
    reach = scope.silence_limit(calendar)  # series that ended before that have no say
    rows = _rows_by_step(summary, latest, calendar, reach + 1 + CYCLES * opening_cycle(calendar))
    cycle = opening_cycle(calendar, len(rows) / 2)
    origin = newest - _thin_steps(rows, cycle, reach)
    ends = calendar.bins(np.minimum(summary.spans["last"].drop_null().to_numpy(), latest))
    early = np.count_nonzero(ends > origin)
    # A bin that has only begun has few rows too, but they come from most series.
    if origin == newest or early >= FEW * np.count_nonzero(ends > origin - cycle):
        return Ending(newest)
    return Ending(origin, max(1, round(early * summary.series / len(summary.spans))))


def _rows_by_step(summary: RowSummary, latest: int, calendar: Calendar, most: int) -> np.ndarray:
    """The observed rows in each of the last steps."""
    tally = summary.readings if len(summary.readings.times) else summary.observed.latest()
    kept = tally.times <= latest
    age = calendar.bins(np.array([latest]))[0] - calendar.bins(tally.times[kept])
    counts = tally.counts[kept][age < most]
    return np.bincount(age[age < most], counts, min(age.max(initial=0) + 1, most))[::-1]


def _thin_steps(rows: np.ndarray, cycle: int, reach: int) -> int:
    """How many steps at the end have, together, few of their usual rows. At most `reach`."""
    steps = np.arange(max(cycle, len(rows) - reach - 1), len(rows))
    if len(steps) < 2:
        return 0
    earlier = steps[:, None] - cycle * np.arange(1, CYCLES + 1)
    before = np.where(earlier >= 0, rows[earlier.clip(0)], np.nan)
    usual = np.nanmedian(before, axis=1)
    noise = NOISE * np.median(np.abs(rows[cycle:] - rows[:-cycle]))
    found = rows[steps][::-1]
    usual = usual[::-1]
    lengths = np.arange(1, len(steps))
    shortfall = FEW * (usual.cumsum()[:-1] - noise * np.sqrt(lengths)) - found.cumsum()[:-1]
    shortfall[(found <= FEW * usual)[1:]] = 0  # the origin itself is a whole step
    return int(lengths[shortfall.argmax()]) if shortfall.max() > 0 else 0
