"""Different values for one series and time. A rare one is an accident, and frequent ones need a rule."""

import numpy as np

from ..core.calendar import DAY
from ..core.errors import InputError
from ..core.panel import Panel
from .grid_spec import GridSpec
from .merge import Merged
from .survey import series_name

LEAST = 3  # steps of one series, if they are to be frequent
SHARE = 0.05  # of its steps that have a row
RECENT_STEPS = 8  # or a day, which outlasts the hour that clocks repeat in autumn
RECENT_SHARE = 1 / 3  # of those steps: conflicts at more of them are frequent too
LEAST_TALLY = 10  # steps with more or fewer rows than the one before
TALLY_SHARE = 0.2  # of the steps that have a row


def require_few_conflicts(panel: Panel, merged: Merged, series: np.ndarray, spec: GridSpec) -> None:
    """`series` is that of each merged cell."""
    data = spec.scope.data
    steps = merged.cells - panel.offsets[series] + panel.start[series]
    if data.duplicates == "error":
        refused = merged.conflicts > 0
    elif data.duplicates is None:
        _require_no_tally(panel, merged, spec)
        refused = merged.conflicts[:, : len(data.targets)] > 0
        chosen = refused.any(axis=1)
        refused &= _are_frequent(panel, series[chosen], steps[chosen], spec)[series, None]
    else:
        return
    if refused.any():
        cell, column = np.argwhere(refused)[-1]
        raise InputError(
            f"There are different values of `{data.values[column]}` for {series_name(panel, series[cell])} at "
            f"{spec.calendar.label(steps[cell])}{'' if data.duplicates else ', and at many other times'}. "
            "If such rows add up, as those of two tills or orders do, set `data.duplicates: sum`, or "
            "`data.aggregate: sum` with a `data.frequency`. If they are different series, add a column to `data.id`. "
            "If they measure the same thing, set `data.duplicates: mean`."
        )


def _are_frequent(panel: Panel, series: np.ndarray, steps: np.ndarray, spec: GridSpec) -> np.ndarray:
    """In each series' whole history, or of late, as when a second till has just opened."""
    conflicts = np.bincount(series, minlength=len(panel))
    recent = max(RECENT_STEPS, DAY / spec.calendar.duration if spec.calendar.has_dates else 0)
    of_late = np.bincount(series[steps > panel.origin[series] - recent], minlength=len(panel))
    rows = panel.count(panel.present, panel.start, panel.origin)
    return ((conflicts >= LEAST) & (conflicts > SHARE * rows)) | (of_late > RECENT_SHARE * recent)


def _require_no_tally(panel: Panel, merged: Merged, spec: GridSpec) -> None:
    """Rows that all say 1 are events if their number varies from step to step. Copies come in long runs."""
    is_ones = (panel.sum_by_series(np.abs(panel.targets - 1) > 0) == 0) & (panel.sum_by_series(panel.targets == 1) > 0)
    if not is_ones.any():
        return
    rows = panel.present.astype(np.int64)
    rows[merged.cells] = merged.rows
    series = np.repeat(np.arange(len(panel)), panel.lengths)[panel.present]
    varies = (np.diff(rows[panel.present]) != 0) & (np.diff(series) == 0)
    changes = np.bincount(series[1:][varies], minlength=len(panel))
    is_tally = (
        is_ones & (changes >= np.maximum(TALLY_SHARE * np.bincount(series, minlength=len(panel)), LEAST_TALLY))[:, None]
    )
    if is_tally.any():
        one, target = np.argwhere(is_tally)[0]
        raise InputError(
            f"`{spec.scope.data.targets[target]}` is always 1 for {series_name(panel, one)}, with more rows at some "
            "times than at others. If each row is a sale or an event, set `data.duplicates: sum`. If they are copies, "
            "set `data.duplicates: mean`."
        )
