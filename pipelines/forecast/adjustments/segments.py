"""Windows cut into segments at their breaks: the jumps of level that a series' own movements cannot explain.

Every sizeable step starts as a break. The cheapest to remove go first, until each that is left would cost too much.
The cost is the squared difference between the levels on its two sides, over the variance that this series shows at
that distance. That variance comes from quantiles, so faults do not inflate it, while a series that wanders or swings
needs a far larger jump than a steady one. A wrong value ends as a segment of its own, and bends no level.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from ....models.gaps import in_cycles
from .patterns import quantiles

KEPT = 4.0  # standard errors that a break needs to stay
LEAST_NOISE = 0.005
BULK, TAIL = 0.7, 0.9  # the quantiles of changes from which variances are taken
CHANCE_DRIFT = 1.3  # changes over a longer lag can have this much more variance by chance
LAG_RATIO = 3
SCREEN_STEP = 4.4  # standard errors
SCREEN_BLOCK = 4.0
SCREEN_SKEW = 2.5
SCREEN_BLOCKS = 3


@dataclass(frozen=True)
class Piece:
    """One segment, or several with the stretches between them taken out."""

    first: int  # column of its first value
    last: int
    count: int  # of its values
    head: float  # its level at the start
    tail: float  # and at the end
    strength: float  # of the break before it, in standard errors; infinite for a row's first


def may_have_breaks(values: np.ndarray, lag: int, block: int, least: float) -> np.ndarray:
    """A quick look, which most steady rows fail: does a step or a block differ much from the one a `lag` before?

    It works on square roots, on which counts have even noise, and which are far cheaper than a `Scale`.
    """
    lowest = np.fmin.reduce(values, axis=1, keepdims=True)
    sizes = values - np.minimum(lowest, 0) if (lowest < 0).any() else values
    # On a scale up to 1, so that single precision serves any unit.
    roots = np.sqrt((sizes * (1 / (np.fmax.reduce(sizes, axis=1, keepdims=True) + 1e-300))).astype(np.float32))
    changes = in_cycles(roots[:, lag:] - roots[:, :-lag], block)
    count = np.maximum(np.count_nonzero(changes == changes, axis=(1, 2)), 1)
    changes = np.where(changes == changes, changes, np.float32(0))
    sizes = np.abs(changes).reshape(len(values), -1)
    cap = (3 * sizes.sum(axis=1) / count).astype(np.float32)
    noise = 1.27 * np.minimum(sizes, cap[:, None]).sum(axis=1) / count
    floor = least / 2 * np.fmax(roots, 0).sum(axis=1) / (count + lag)

    suspect = sizes.max(axis=1) > np.maximum(SCREEN_STEP * noise, floor)
    suspect |= _is_skewed(changes.reshape(len(values), -1), lag, count)
    means = np.einsum("rbs->br", changes) / block
    for width in (1, SCREEN_BLOCKS):
        reach = max(width * block // lag, 1) if width > 1 else 1
        moved = _running_sums(_running_sums(means, width), reach) / width
        limit = np.hypot(SCREEN_BLOCK * noise / np.sqrt(width * block), floor)
        suspect |= np.abs(moved).max(axis=0) > limit
    return suspect


def _is_skewed(changes: np.ndarray, lag: int, count: np.ndarray) -> np.ndarray:
    """Peaks that come often pass for noise by their size, but they all point upwards."""
    bends = np.pad(changes, ((0, 0), (lag, 0)))[:, :-lag] - changes
    squares = bends * bends
    spread = np.sqrt(np.einsum("ij->i", squares) / count)
    return np.einsum("ij,ij->i", squares, bends) / count > SCREEN_SKEW * np.sqrt(6 / count) * spread**3


def _running_sums(blocks: np.ndarray, width: int) -> np.ndarray:
    """Of each block and those before it, along the first axis."""
    sums = blocks.copy()
    for back in range(1, width):
        sums[back:] += blocks[:-back]
    return sums


def segment(levels: np.ndarray, level_steps: int, clear: float) -> tuple[dict[int, list[Piece]], np.ndarray]:
    """By row: the segments, if a break is `clear`; and the standard deviation of a single value.

    `levels` are windows without their season. A level is the mean of up to `level_steps` values.
    """
    noise, drift = _variances(levels, level_steps)
    rows, columns = np.nonzero(levels == levels)
    values = levels[rows, columns]
    upto = np.where(levels == levels, levels, 0).cumsum(axis=1)[rows, columns]
    # Costs that are equal would be removed one in a round, and in an order that rounding decides.
    tie_breaker = 1 + 1e-6 * ((levels.shape[1] - columns) * 0.618034 % 1)

    def mean(first: np.ndarray, count: np.ndarray) -> np.ndarray:
        return (upto[first + count - 1] - upto[first] + values[first]) / count

    def cost(before: np.ndarray, at: np.ndarray, after: np.ndarray) -> np.ndarray:
        left = np.minimum(at - before, level_steps)
        right = np.minimum(after - at, level_steps)
        row = rows[at]
        variance = noise[row] * (1 / left + 1 / right) + drift[row, _lag_number((left + right) / 3, drift.shape[1])]
        return (mean(at, right) - mean(at - left, left)) ** 2 / variance * tie_breaker[at]

    begins_row = np.diff(rows, prepend=-1, append=-1) != 0
    is_step = np.append(np.diff(values, prepend=0) ** 2 > 2 * noise[rows], True)
    edges = np.flatnonzero(begins_row | is_step)
    costs = np.full(len(edges), np.inf)
    stale = np.flatnonzero(~begins_row[edges])
    while True:
        costs[stale] = cost(edges[stale - 1], edges[stale], edges[stale + 1])
        is_cheapest = (costs <= np.roll(costs, 1)) & (costs < np.roll(costs, -1))
        goes = is_cheapest & (costs < KEPT**2)
        if not goes.any():
            break
        is_stale = (np.roll(goes, 1) | np.roll(goes, -1)) & np.isfinite(costs)
        edges, costs = edges[~goes], costs[~goes]
        stale = np.flatnonzero(is_stale[~goes])

    count = np.diff(edges)
    near = np.minimum(count, level_steps)
    head = mean(edges[:-1], near)
    tail = mean(edges[1:] - near, near)
    strength = np.sqrt(costs[:-1])
    owner = rows[edges[:-1]]
    chosen = np.isin(owner, owner[np.isfinite(strength) & (strength >= clear)])
    table = (owner, columns[edges[:-1]], columns[edges[1:] - 1], count, head, tail, strength)
    pieces: dict[int, list[Piece]] = {}
    for row, *fields in zip(*(each[chosen].tolist() for each in table), strict=True):
        pieces.setdefault(row, []).append(Piece(*fields))
    return pieces, np.sqrt(noise)


def _variances(levels: np.ndarray, level_steps: int) -> tuple[np.ndarray, np.ndarray]:
    """For each row: the variance of a value, and what drift adds to that of a change over 1, 3, 9... steps."""
    bulk, tail = _change_variances(levels, 1, BULK, TAIL)
    drift = [np.zeros(len(levels))]
    while LAG_RATIO ** (len(drift) - 0.5) < 2 * level_steps / 3:
        (longer,) = _change_variances(levels, LAG_RATIO ** len(drift), BULK)
        drift.append(np.fmax(longer - CHANCE_DRIFT * bulk, drift[-1]))
    return np.fmax(np.fmax(bulk, tail) / 2, LEAST_NOISE**2), np.column_stack(drift)


def _change_variances(levels: np.ndarray, lag: int, *shares: float) -> np.ndarray:
    """The variance of changes over a lag, as each of these quantiles of their sizes gives it."""
    newer, older = levels[:, lag:], levels[:, :-lag]
    sizes = np.where((newer == 0) & (older == 0), np.nan, np.abs(newer - older))  # idle steps are not calm ones
    normal = np.array([NormalDist().inv_cdf((1 + share) / 2) for share in shares])
    return (quantiles(sizes, *shares) / normal[:, None]) ** 2


def _lag_number(lags: np.ndarray, count: int) -> np.ndarray:
    return np.searchsorted(LAG_RATIO ** (np.arange(count - 1) + 0.25), lags)
