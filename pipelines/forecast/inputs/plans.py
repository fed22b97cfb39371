"""The plan: the known-future values over the horizon. Which of them a series lacks, and what stands in for those."""

from dataclasses import replace

import numpy as np

from ...core.calendar import Calendar
from ...core.panel import Panel, offsets_of, ranges
from .clock import clock_cycles, from_local, to_local

USUAL_OF = 5  # earlier values. An odd number, so that a state which most of them have is their middle one


def lacking(panel: Panel, past: int, horizon: int) -> np.ndarray:
    """S×H×F: the values that the plan lacks, of the F covariates after the `past` ones.

    A blank amount is a value like any other, unless the series has a history in which it was never blank.
    """
    future = panel.covariates[:, past:]
    everyone = np.arange(len(panel))
    planned = panel.gather(future, everyone, panel.origin + 1, horizon)
    has_row = _has_row(panel, everyone, panel.origin[:, None] + np.arange(1, horizon + 1))[..., None]
    is_blank = np.isnan(planned) & has_row
    if is_blank.any():
        blanks = panel.count(np.isnan(future) & panel.present[:, None], panel.start, panel.origin)
        has_history = panel.count(panel.present, panel.start, panel.origin) > 0
        is_blank &= ((blanks == 0) & has_history[:, None])[:, None]
    return ~has_row | is_blank


def completed(panel: Panel, past: int, horizon: int, calendar: Calendar) -> Panel:
    """With each value that the plan lacks as it has usually been of late, at that time of the week if there is one."""
    if panel.covariates.shape[1] == past:
        return panel
    is_lacking = lacking(panel, past, horizon)
    series, ahead = np.nonzero(is_lacking.any(axis=2))
    earlier = _earlier_steps(panel.origin[series], ahead + 1, calendar)
    has_row = _has_row(panel, series, earlier)
    can_tell = has_row.any(axis=1)
    if not can_tell.any():
        return panel
    series, ahead, earlier, has_row = (each[can_tell] for each in (series, ahead, earlier, has_row))
    values = panel.covariates[np.where(has_row, _rows(panel, series[:, None], earlier), 0), past:]
    usual = _middle(values, has_row)

    steps = panel.origin[series] + ahead + 1
    panel = _lengthened(panel, series, steps)
    rows = _rows(panel, series, steps)
    panel.covariates[rows, past:] = np.where(is_lacking[series, ahead], usual, panel.covariates[rows, past:])
    panel.present[rows] = True
    return panel


def _earlier_steps(origins: np.ndarray, ahead: np.ndarray, calendar: Calendar) -> np.ndarray:
    """·×USUAL_OF: the newest steps up to each origin that are whole cycles before the step so far `ahead` of it."""
    cycle = max(clock_cycles(calendar), default=1)
    cycles_back = -(-ahead[:, None] // cycle) + np.arange(USUAL_OF)
    return from_local(calendar, to_local(calendar, origins + ahead)[:, None] - cycle * cycles_back)


def _middle(values: np.ndarray, has_row: np.ndarray) -> np.ndarray:
    """·×F from ·×USUAL_OF×F. It is always one of the values, so that it serves for categories and blanks too."""
    ordered = np.sort(np.where(has_row[..., None], values, -np.inf), axis=1)  # no row first, and blanks last
    place = USUAL_OF - 1 - has_row.sum(axis=1) // 2
    return ordered[np.arange(len(ordered)), place]


def _rows(panel: Panel, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return panel.offsets[series] + steps - panel.start[series]


def _has_row(panel: Panel, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For some steps of each of the series."""
    rows = _rows(panel, series[:, None], steps)
    has_row = (rows >= panel.offsets[series, None]) & (rows < panel.offsets[series + 1, None])
    has_row[has_row] = panel.present[rows[has_row]]
    return has_row


def _lengthened(panel: Panel, series: np.ndarray, steps: np.ndarray) -> Panel:
    """A copy in which these series reach these steps."""
    lengths = panel.lengths
    np.maximum.at(lengths, series, steps - panel.start[series] + 1)
    offsets = offsets_of(lengths)
    old_rows = ranges(offsets[:-1], panel.lengths)

    def padded(rows: np.ndarray, empty: float) -> np.ndarray:
        longer = np.full((offsets[-1], *rows.shape[1:]), empty, rows.dtype)
        longer[old_rows] = rows
        return longer

    return replace(
        panel,
        offsets=offsets,
        targets=padded(panel.targets, np.nan),
        covariates=padded(panel.covariates, np.nan),
        present=padded(panel.present, False),
        carried=panel.carry(lambda rows: padded(rows, np.nan)),
    )
