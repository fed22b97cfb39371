"""A recent, abrupt and lasting change of level, as when a shop is extended or a meter gets a new load.

Models that learnt from steady series expect a return to the old level. So the history before such a change is scaled
to the new one.
"""

import numpy as np

from ....models.gaps import fill_forward, in_cycles, mean_observed
from ...core.panel import Panel, ranges

CYCLES = 12  # seasons of history that are searched; at least four must come before a shift
CLEAR = 5.0  # a shift is this many times the scatter around the two levels. A steady trend reaches 3.5
LEAST_CHANGE = np.log(1.2)


def shift_history(season: int) -> int:
    return CYCLES * _cycle(season)


def follow_shifts(panel: Panel, season: int, hidden: int) -> None:
    """Scale the targets before each shift, in place. The newest `hidden` steps are not looked at."""
    cycle, length, targets = _cycle(season), shift_history(season), panel.targets.shape[1]
    first = panel.origin - hidden + 1 - length
    values = panel.gather(panel.targets, np.arange(len(panel)), first, length).transpose(0, 2, 1).reshape(-1, length)
    rows = np.flatnonzero(~(values <= 0).any(axis=1) & (np.isfinite(values).sum(axis=1) >= length / 2))
    logs = np.log(values[rows])
    moved = _may_have_shifted(logs, cycle)
    rows, logs = rows[moved], logs[moved]
    if not len(rows):
        return
    logs -= mean_observed(logs)[:, None]
    profile = mean_observed(in_cycles(logs, cycle)) if cycle == season else np.zeros((len(rows), cycle))
    start, change, is_clear = _best_split(logs - np.tile(profile, CYCLES), cycle)
    if cycle == season:  # the change itself has bent the profile
        steady = logs - change[:, None] * (np.arange(length) >= start[:, None])
        start, change, is_clear = _best_split(logs - np.tile(mean_observed(in_cycles(steady, cycle)), CYCLES), cycle)
    series, target = np.divmod(rows[is_clear], targets)
    counts = np.clip(first[series] + start[is_clear] - panel.start[series], 0, panel.lengths[series])
    factors = np.exp(change[is_clear]).repeat(counts)
    panel.targets[ranges(panel.offsets[series], counts), target.repeat(counts)] *= factors


def _may_have_shifted(logs: np.ndarray, cycle: int) -> np.ndarray:
    """A quick test that most series fail: a shift stands out from the usual change from cycle to cycle."""
    logs = logs[:, cycle * np.isfinite(logs[:, ::cycle]).any(axis=0).argmax() :]  # without cycles that no series has
    levels = logs.reshape(len(logs), logs.shape[1] // cycle, cycle) @ np.full(cycle, 1 / cycle)
    changes = logs[:, cycle:] - logs[:, :-cycle]
    usual = np.sqrt(np.einsum("ij,ij->i", changes, changes) / changes.shape[1])
    is_steady = np.ptp(levels.T.copy(), axis=0) <= np.maximum(1.5 * usual, LEAST_CHANGE / 2)
    return ~is_steady  # a series with gaps compares as NaN, and so passes


def _cycle(season: int) -> int:
    """Twelve of a long season would be too much history, so short stretches stand in and the season counts as noise."""
    return season if 4 <= season <= 48 else 4


def _best_split(logs: np.ndarray, cycle: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row: the first step of its second level, the change of level, and whether that is a shift."""
    seen, each = np.isfinite(logs), np.arange(len(logs))
    centred = np.nan_to_num(logs - mean_observed(logs)[:, None])
    before, sums = seen.cumsum(axis=1), centred.cumsum(axis=1)
    after = before[:, -1:] - before
    changes = -sums * before[:, -1:] / np.maximum(before * after, 1)
    explained = np.where((before >= 4 * cycle) & (after >= max(cycle, 5)), -sums * changes, 0)
    last = explained.argmax(axis=1)
    change = changes[each, last]
    noise = np.sqrt(np.maximum((centred**2).sum(axis=1) - explained[each, last], 0) / before[:, -1])
    near = np.take_along_axis(logs, (last[:, None] + np.arange(-2, 4)).clip(0, logs.shape[1] - 1), axis=1)
    is_abrupt = (mean_observed(near[:, 3:]) - mean_observed(near[:, :3])) * change > 0.7 * change**2
    has_lasted = (fill_forward(logs)[:, -1] - mean_observed(near[:, :3])) * change > 0.5 * change**2
    is_large = np.abs(change) > np.maximum(CLEAR * noise, LEAST_CHANGE)
    return last + 1, change, (explained[each, last] > 0) & is_large & is_abrupt & has_lasted
