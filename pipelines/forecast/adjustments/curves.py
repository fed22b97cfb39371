"""The effect of a known-future number, such as a price or a temperature, and how it is shaped to the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .candidates import is_flag
from .causes import Cause
from .comparisons import Comparisons, Contrast, Presence
from .points import Habits, Points

FAR_FROM_USUAL = np.log(2)
MOST_BEYOND = np.log(4)  # how far a curve goes on past either end
MOST_KNOTS = 9
OUTERMOST = 0.002  # of the values lie beyond either end of a curve, so that a wrong one does not stretch it
COMMON = 0.2  # a value that this share of steps has is a column's ordinary one
MOST_CURVE_PAIRS = 40_000
STIFFNESS = (1e3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6)  # that are tried, from a straight line to a free curve
FOLDS = 5
BEND_PRICE = 4.0  # of the squared misses, and this share of the gain, must a freer curve explain besides
BEND_SHARE = 0.002
LINE_SIZE = 0.3  # the deviation of a line whose slope is left to each series
MOST_ADDED_BEYOND = 10.0


@dataclass(frozen=True)
class Curve(Cause):
    """Straight lines between `heights` at `knots`, which go on beyond either end with the two `slopes`.

    If it is `relative`, the knots are logs of the value over the series' usual one.
    """

    column: str
    relative: bool
    knots: tuple[float, ...] = ()
    heights: tuple[float, ...] = ()
    slopes: tuple[float, float] = (0.0, 0.0)
    most_beyond: float = MOST_BEYOND
    seen: tuple[float, float] = (0.0, 0.0)  # the least and greatest position in the history
    is_recentred: bool = False  # for a series whose values lie far along it, or all its steps would count as unusual

    def positions(self, points: Points, habits: Habits) -> np.ndarray:
        """Where each point is on the scale of the knots; NaN if nowhere."""
        values = points.values(self.column)
        if not self.relative:
            return values
        usual = habits.middle(self.column)[points.series]
        return np.log(np.divide(values, usual, out=np.full(values.shape, np.nan), where=(values > 0) & (usual > 0)))

    def height(self, positions: np.ndarray) -> np.ndarray:
        before = self.slopes[0] * np.minimum(positions - self.knots[0], 0)
        after = self.slopes[1] * np.maximum(positions - self.knots[-1], 0)
        beyond = np.clip(before + after, -self.most_beyond, self.most_beyond)
        return np.nan_to_num(np.interp(positions, self.knots, self.heights) + beyond)

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        positions = self.positions(points, habits)
        heights = self.height(positions)
        if not self.is_recentred:
            return heights
        usual = self.height(habits.middle(self.column))
        return heights - (usual - usual.clip(-FAR_FROM_USUAL, FAR_FROM_USUAL))[points.series] * np.isfinite(positions)


@dataclass(frozen=True)
class CurveShaper:
    """Shapes a column's curve to what the other effects leave, with the bends that help on held-out stretches."""

    flat: Curve  # with its knots, but no heights yet
    ordinary: float  # the position at which it has no effect
    contrast: Contrast
    basis: np.ndarray  # P×K: how much each knot's height adds to each pair's difference

    @classmethod
    def all_of(cls, comparisons: Comparisons, habits: Habits) -> Iterator["CurveShaper"]:
        """For each number; and for one that is never negative and seldom zero, also relative to its usual value."""
        points = comparisons.points
        is_seen = np.isfinite(comparisons.values)
        for column, encoding in points.schema.future.items():
            values = points.values(column).ravel()[is_seen]
            if encoding.categories is not None or is_flag(values):
                continue
            for relative in (False, True) if np.mean(values <= 0) < OUTERMOST else (False,):
                if shaper := cls._of(Curve(column, relative), comparisons, habits):
                    yield shaper

    @classmethod
    def _of(cls, curve: Curve, comparisons: Comparisons, habits: Habits) -> "CurveShaper | None":
        positions = curve.positions(comparisons.points, habits).ravel()
        cells = np.flatnonzero(np.isfinite(positions) & np.isfinite(comparisons.values))
        if not len(cells):
            return None
        knots, ordinary = _knots(positions[cells])
        if len(knots) < 2:
            return None
        above_zero = (positions[cells].clip(knots[0], knots[-1]) - knots[0]) / np.ptp(knots) + 1
        contrast = comparisons.contrast(Presence(cells, above_zero, comparisons.points.days.ravel()[cells]))
        usable = np.flatnonzero(contrast.partner_amounts)
        if not len(usable):
            return None
        contrast = contrast.take(np.sort(np.random.default_rng(0).permutation(usable)[:MOST_CURVE_PAIRS]))
        own, other = positions[contrast.cells], positions[contrast.partners]
        basis = [np.interp(own, knots, peak) - np.interp(other, knots, peak) for peak in np.eye(len(knots))]
        seen = float(positions[cells].min()), float(positions[cells].max())
        flat = replace(curve, knots=tuple(knots.tolist()), seen=seen, is_recentred=not curve.relative)
        flat = replace(flat, most_beyond=MOST_ADDED_BEYOND) if comparisons.added else flat
        return cls(flat, ordinary, contrast, np.array(basis).T)

    def shaped(self) -> Curve:
        """The curve that series share; or if there is none, a line, which they may still follow in different ways."""
        knots, otherwise = np.array(self.flat.knots), self.contrast.otherwise()
        ranks = np.unique(self.contrast.occasions, return_inverse=True)[1]
        folds = ranks * 4 * FOLDS // (ranks.max() + 1) % FOLDS  # each fold is four stretches of time
        bends = np.diff(np.diff(np.eye(len(knots)), axis=0) * np.ptp(knots) / np.diff(knots)[:, None], axis=0)
        heights = np.zeros(len(knots))
        for strict in (False, False, True, True):
            fitted = self.basis @ heights
            weighing = self.contrast.weigh(otherwise + fitted, np.zeros(self.contrast.comparisons.count), strict=strict)
            weighted = self.basis * (weighing.weight * self.contrast.comparisons.says[self.contrast.series])[:, None]
            wanted = fitted + weighing.miss
            grams = np.array([weighted[folds == fold].T @ self.basis[folds == fold] for fold in range(FOLDS)])
            moments = np.array([wanted[folds == fold] @ weighted[folds == fold] for fold in range(FOLDS)])
            heights, gain = _stiffest_that_predicts(grams, moments, bends.T @ bends)
        if gain <= BEND_PRICE:
            heights = knots * LINE_SIZE / (self.basis @ knots).std().clip(1e-9 * np.ptp(knots))
        return self._through(heights - np.interp(self.ordinary, knots, heights))

    def _through(self, heights: np.ndarray) -> Curve:
        """Beyond either end it goes on as over the outer third, since the last stretch alone rests on few values."""
        knots = np.array(self.flat.knots)
        third = np.ptp(knots) / 3
        first, second = np.interp([knots[0] + third, knots[-1] - third], knots, heights)
        slopes = float((first - heights[0]) / third), float((heights[-1] - second) / third)
        return replace(self.flat, heights=tuple(heights.tolist()), slopes=slopes)


def _knots(positions: np.ndarray) -> tuple[np.ndarray, float]:
    """Where a curve may bend, and the position of an ordinary step."""
    distinct, counts = np.unique(positions.round(9), return_counts=True)
    ordinary = distinct[counts.argmax()] if counts.max() >= COMMON * len(positions) else np.median(positions)
    others = positions[positions.round(9) != ordinary].round(9)
    if not len(others):
        return distinct, float(ordinary)
    low, high = np.quantile(others, [OUTERMOST, 1 - OUTERMOST], method="nearest")
    if len(distinct) <= MOST_KNOTS:
        return np.union1d(distinct[(distinct >= low) & (distinct <= high)], [ordinary]), float(ordinary)
    # Halfway between even steps and even counts, as both the tails and the bulk need knots.
    inner = (
        np.linspace(low, high, MOST_KNOTS) + np.quantile(others, np.linspace(0, 1, MOST_KNOTS)).clip(low, high)
    ) / 2
    is_apart = np.abs(inner - ordinary) > (high - low) / (4 * MOST_KNOTS)
    return np.union1d(inner[is_apart], [ordinary]), float(ordinary)


def _stiffest_that_predicts(grams: np.ndarray, moments: np.ndarray, bending: np.ndarray) -> tuple[np.ndarray, float]:
    """From each fold's normal equations: the heights, and what they explain of folds that they were not fitted to."""
    gram, moment = grams.sum(axis=0), moments.sum(axis=0)
    size = np.trace(gram) / len(gram) + 1e-12
    best_gain, best = -np.inf, np.zeros(len(gram))
    for stiffness in STIFFNESS:
        penalty = size * (stiffness * bending + 1e-7 * np.eye(len(gram)))
        from_others = np.linalg.solve(gram - grams + penalty, (moment - moments)[..., None])[..., 0]
        gain = 2 * np.vdot(from_others, moments) - np.einsum("fi,fij,fj", from_others, grams, from_others)
        if gain - BEND_PRICE - BEND_SHARE * abs(gain) > best_gain:
            best_gain, best = gain, np.linalg.solve(gram + penalty, moment)
    return best, float(best_gain)
