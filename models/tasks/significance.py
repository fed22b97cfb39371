"""Which values a series' own noise does not explain.

A detector's score only ranks the steps, and the largest value of skewed noise scores as high as a fault does. So two
tests that assume no distribution decide what deserves an alarm: one for single values, and one for stretches.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import ndimage, special

from .series import bridged

LEAST_VALUES = 8
LEAST_CYCLES = 3
CALMER = 0.8  # a season is taken out, and changes are judged, if that leaves less than this share of the spread
LEVEL_REACH = 32  # steps to either side, over which a drifting level is followed
TAIL = 0.06  # of the values on one side of the median
FAR = 3  # times the distance at which the tail starts: about 6 deviations of normal noise
MOST_FAULTS = 12  # in a short series they may make up the tail, so a second fence passes over this many
VERY_FAR = 12
MOST_STRETCHES = 4  # that are odd. More are a habit of the series
STRETCHES = (4, 8, 16, 32)
MOST_DEVIATIONS = 4.6  # of a stretch's mean rank
WANDERING = 1.35  # times the spread that the stretches of plain noise have
NORMAL_QUARTILE = 0.6745


def beyond_noise(values: np.ndarray, seasons: Sequence[int]) -> np.ndarray:
    """L×C flags of one series, which may have any of these `seasons`."""
    flags = np.zeros(values.shape, bool)
    for channel, column in enumerate(values.T):
        observed = ~np.isnan(column)
        if observed.sum() < LEAST_VALUES or not column[observed].any():
            continue
        least = max(float((column[observed] % 1 == 0).all()), 1e-9 * np.abs(column[observed]).max())  # counts go by 1
        rest = _without_season(column, seasons)[observed]
        flags[observed, channel] = np.any(list(_verdicts(rest, least)), axis=0)
    return flags


def _verdicts(values: np.ndarray, least: float) -> Iterator[np.ndarray]:
    around_level = values - _level(values)
    around_level -= _level(around_level)  # a moving mean cuts the corners of a curve
    has_drift = _spread(around_level) < CALMER * _spread(values)
    for view in [values, around_level] if has_drift else [values]:
        yield _far_out(view, least)
        yield _in_odd_stretch(view, least)
    changes = np.diff(values, prepend=values[0])
    if _spread(changes) < CALMER * _spread(values):
        yield _far_out(changes, least)
    yield _in_odd_stretch(np.abs(changes), least, overlap=1.3)  # too restless, or stuck


def _without_season(column: np.ndarray, seasons: Sequence[int]) -> np.ndarray:
    """Less its median shape over the season that explains the most, if any does."""
    whole = bridged(column[:, None])[:, 0]
    best = column
    least_share = CALMER
    for season in seasons:
        if not 1 < season <= len(column) / LEAST_CYCLES:
            continue
        around_level = whole - ndimage.uniform_filter1d(whole, season)
        shape = np.median(around_level[len(column) % season :].reshape(-1, season), axis=0)
        repeated = shape[np.arange(-len(column), 0) % season]
        fitted = 1 - season / len(column)  # a shape of few cycles explains some of any noise
        share = _spread(around_level - repeated) / (fitted * _spread(around_level) + 1e-300)
        if share < least_share:
            best = column - repeated
            least_share = share
    return best


def _level(values: np.ndarray) -> np.ndarray:
    """A moving mean that passes over spikes, and goes on in a straight line at the ends."""
    calm = ndimage.median_filter(values, 5, mode="nearest")
    reach = min(LEVEL_REACH, len(values) // 4)
    level = ndimage.uniform_filter1d(calm, 2 * reach + 1)
    for end in (level, level[::-1]):
        end[:reach] = end[reach] + (end[reach] - end[2 * reach]) * np.arange(reach, 0, -1) / reach
    return level


def _spread(values: np.ndarray) -> float:
    """The mean distance from the median, without the farthest few."""
    distances = np.sort(np.abs(values - np.median(values)))
    return float(distances[: len(values) - len(values) // 50].mean())


def _far_out(values: np.ndarray, least: float) -> np.ndarray:
    """Each side of the median has its own fence, which lies further out if it is the longer side."""
    flags = np.zeros(len(values), bool)
    for side in (values, -values):
        low, median, high = np.sort(side)[[len(side) // 10, len(side) // 2, -1 - len(side) // 10]]
        distance = side - median
        outside = np.append(np.sort(distance[distance > least / 2])[::-1], [0, 0])
        count = len(outside) - 2
        tail = max(outside[max(int(TAIL * count), 1)], least)
        bulk = max(outside[np.clip(count // 3, 1, MOST_FAULTS)], least)
        fence = min(FAR * tail, VERY_FAR * bulk)
        skew = np.clip((high - median) / (median - low), 1, 5) ** 0.25 if median - low > least / 2 else 1
        doubt = 1 + 6 / max(count, 6)  # few values say little of their tail
        flags |= distance > fence * skew * doubt
    return flags


def _in_odd_stretch(values: np.ndarray, least: float, overlap: float = 1.0) -> np.ndarray:
    """Whether the values around each step rank too high or too low together. Neighbours that `overlap` vary more."""
    _, place, ties = np.unique(np.round(values / least), return_inverse=True, return_counts=True)
    ranks = (ties.cumsum() - (ties - 1) / 2)[place]
    scores = special.ndtri(ranks / (len(values) + 1))
    scores -= scores.mean()
    flags = np.zeros(len(values), bool)
    for size in STRETCHES:
        if 4 * size > len(values):
            break
        window = np.ones(size)
        sums = np.convolve(scores, window, "same") / np.sqrt(np.convolve(np.ones(len(values)), window, "same"))
        # In a series that wanders, all stretches are alike within themselves, and one must stand out from those.
        usual = np.median(np.abs(sums - np.median(sums))) / NORMAL_QUARTILE
        deviation = usual if usual > WANDERING * overlap else overlap
        is_odd = np.abs(sums) > MOST_DEVIATIONS * deviation
        if np.count_nonzero(np.diff(np.flatnonzero(is_odd)) > max(STRETCHES)) < MOST_STRETCHES:
            flags |= is_odd & (scores * sums > 0)
    return flags
