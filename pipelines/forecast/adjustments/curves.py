"""The effect of a known-future number, such as a price or a temperature.

A curve is one slope, and bends only as far as changes of the number that it was not fitted to agree. Curves are stored
with a forecaster, so a change to `Curve` or `Elasticity` changes what stored forecasters give.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy  # which loads its slow parts on first use

from ..inputs.config import DIRECTIONS
from ..inputs.quantities import is_price_of
from ..inputs.schema import is_positive
from .candidates import is_flag
from .causes import Cause
from .comparisons import Comparisons, Contrast, Presence
from .points import Habits, Points

FAR_FROM_USUAL = np.log(2)
MOST_BEYOND = np.log(4)  # how far a curve goes on past either end
MOST_ADDED_BEYOND = 10.0
EMPTY_SHELF = 4.0  # the log of the odds against a run of zeros, beyond which nothing was on sale

MOST_KNOTS = 9
OUTERMOST = 0.002  # of the values lie beyond either end of a curve, so that a wrong one does not stretch it
COMMON = 0.2  # a value that this share of steps has is a column's ordinary one
MOST_PAIRS = 20_000
STRETCHES = 20  # of time, each of which is predicted from the others
STIFFNESS = np.array([1e3, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6])  # that are tried, from a straight line to a free curve
BEND_ERRORS = 2.0  # standard errors by which a freer curve must predict better,
BEND_PRICE = 4.0  # besides so much of the squared misses
BEND_SHARE = 0.002  # and this share of its gain
CONTRARY = 2.5  # standard errors that show a price to raise its target
LINE_SIZE = 0.3  # the deviation of a line of which the data says little
USUAL_ELASTICITY = 1.0  # the same, for the slope of a relative one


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
    is_one_way: bool = False  # no series follows it upside down
    is_withheld: bool = False  # from the members, which so cannot learn it themselves
    counts_changes: bool = False  # as its occasions, rather than days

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
class Elasticity(Curve):
    """A slope that the user has stated: one for all series, or each one's own in a `static` column."""

    static: str | None = None  # a series that is blank there has the slope of the `heights`

    @classmethod
    def all_of(cls, comparisons: Comparisons, habits: Habits, target: int) -> Iterator["Elasticity"]:
        """None for signed series, to which effects are added."""
        points = comparisons.points
        for column, stated in points.schema.stated(target).items():
            if stated in DIRECTIONS or comparisons.added:
                continue
            slopes = _static(points, stated) if isinstance(stated, str) else np.array([stated])
            slopes = slopes[np.isfinite(slopes)]
            slope = float(np.median(slopes)) if len(slopes) else 0.0
            positions = np.nan_to_num(Curve(column, relative=True).positions(points, habits))
            yield cls(
                column,
                relative=True,
                knots=(-FAR_FROM_USUAL, FAR_FROM_USUAL),
                heights=(-slope * FAR_FROM_USUAL, slope * FAR_FROM_USUAL),
                slopes=(slope, slope),
                seen=(float(positions.min()), float(positions.max())),
                is_withheld=True,
                static=stated if isinstance(stated, str) else None,
            )

    def at(self, points: Points, habits: Habits) -> np.ndarray:
        slopes = np.full(len(points.panel), self.slopes[0])
        if self.static:
            own = _static(points, self.static)
            slopes = np.where(np.isfinite(own), own, slopes)
        return slopes[points.series] * np.nan_to_num(self.positions(points, habits))


def _static(points: Points, column: str) -> np.ndarray:
    return points.panel.static[:, list(points.schema.static).index(column)]


def contrast_of_changes(comparisons: Comparisons, presence: Presence) -> Contrast:
    """The pairs that show a number's effect. All those around one change of it are one occasion."""
    amounts = np.zeros(comparisons.values.size)
    amounts[presence.cells] = presence.amounts
    changes = np.flatnonzero(np.diff(amounts, prepend=np.nan))
    nearest = changes[np.searchsorted((changes[:-1] + changes[1:]) / 2, presence.cells)]
    contrast = comparisons.contrast(replace(presence, occasions=comparisons.points.days.ravel()[nearest]))
    if comparisons.added or not (comparisons.values == 0).any():
        return contrast
    is_empty = _empty_shelves(comparisons)
    return contrast.take(np.flatnonzero(~is_empty[contrast.cells] & ~is_empty[contrast.partners]))


def _empty_shelves(comparisons: Comparisons) -> np.ndarray:
    """The cells in long runs of zeros. A price often changes as an item comes back, and is not why it sells again."""
    values = comparisons.values.reshape(comparisons.count, -1)
    is_zero = values == 0
    share = (is_zero.sum(axis=1) + 0.5) / (np.isfinite(values).sum(axis=1) + 1)
    runs = np.diff(is_zero.ravel(), prepend=False).cumsum()
    lengths = np.bincount(runs)[runs].reshape(values.shape)
    is_long = (lengths >= comparisons.lags[0]) & (-lengths * np.log(share)[:, None] > EMPTY_SHELF)
    return (is_zero & is_long).ravel()


@dataclass(frozen=True)
class Scale:
    """A number as it is, or relative to its usual value, at P pairs of steps."""

    flat: Curve  # with its K knots, but no heights yet
    ordinary: float  # the position at which it has no effect
    basis: np.ndarray  # P×K: how much each knot's height adds to each pair's difference

    @classmethod
    def of(cls, curve: Curve, contrast: Contrast, habits: Habits) -> "Scale | None":
        comparisons = contrast.comparisons
        positions = curve.positions(comparisons.points, habits).ravel()
        seen = positions[np.isfinite(positions) & np.isfinite(comparisons.values)]
        if not len(seen):
            return None
        knots, ordinary = _knots(seen)
        if len(knots) < 2:
            return None
        own = positions[contrast.cells]
        other = positions[contrast.partners]
        basis = [np.interp(own, knots, peak) - np.interp(other, knots, peak) for peak in np.eye(len(knots))]
        flat = replace(
            curve,
            knots=tuple(knots.tolist()),
            most_beyond=MOST_ADDED_BEYOND if comparisons.added else MOST_BEYOND,
            seen=(float(seen.min()), float(seen.max())),
            is_recentred=not curve.relative,
            is_withheld=curve.column in comparisons.points.schema.withheld,
            counts_changes=True,
        )
        return cls(flat, ordinary, np.nan_to_num(basis).T)

    @property
    def line(self) -> np.ndarray:
        """The heights of a slope of 1."""
        return np.array(self.flat.knots) - self.ordinary

    @property
    def modest_slope(self) -> float:
        return LINE_SIZE / max((self.basis @ self.line).std(), 1e-9 * np.ptp(self.line))

    def through(self, heights: np.ndarray, *, is_one_way: bool) -> Curve:
        """Beyond either end it goes on as over the outer third, since the last stretch alone rests on few values."""
        line = self.line
        heights = heights - np.interp(0, line, heights)
        third = np.ptp(line) / 3
        first, second = np.interp([line[0] + third, line[-1] - third], line, heights)
        slopes = float((first - heights[0]) / third), float((heights[-1] - second) / third)
        return replace(self.flat, heights=tuple(heights.tolist()), slopes=slopes, is_one_way=is_one_way)


@dataclass(frozen=True)
class Shape:
    scale: Scale
    heights: np.ndarray
    gains: np.ndarray  # how much of each stretch's squared misses it explains, when it is fitted to the others


@dataclass(frozen=True)
class Equations:
    """The normal equations of a scale's K heights, for each of F stretches of time."""

    scale: Scale
    grams: np.ndarray  # F×K×K
    moments: np.ndarray  # F×K

    @classmethod
    def of(cls, scale: Scale, wanted: np.ndarray, weights: np.ndarray, stretches: list[slice]) -> "Equations":
        weighted = scale.basis * weights[:, None]
        grams = np.array([weighted[each].T @ scale.basis[each] for each in stretches])
        return cls(scale, grams, np.array([wanted[each] @ weighted[each] for each in stretches]))

    def slope(self) -> tuple[float, float]:
        """Of a straight line, and its variance by the scatter between the stretches."""
        line = self.scale.line
        scores = self.moments @ line
        information = self.grams @ line @ line
        total = information.sum() + 1e-12
        slope = scores.sum() / total
        scatter = ((scores - slope * information) ** 2).sum() * len(scores) / max(len(scores) - 1, 1)
        return float(slope), float(max(scatter, total) / total**2)

    def shapes(self, direction: int) -> list[Shape]:
        """One for each stiffness. With a `direction`, they never go the other way."""
        line = self.scale.line
        bends = np.diff(np.diff(np.eye(len(line)), axis=0) * np.ptp(line) / np.diff(line)[:, None], axis=0)
        gram = self.grams.sum(axis=0)
        moment = self.moments.sum(axis=0)
        size = np.trace(gram) / len(gram) + 1e-12
        penalties = size * (STIFFNESS[:, None, None, None] * (bends.T @ bends) + 1e-7 * np.eye(len(gram)))
        # Without each stretch in turn, and then with them all.
        grams = np.concatenate([gram - self.grams, gram[None]])
        moments = np.concatenate([moment - self.moments, moment[None]])
        heights = np.linalg.solve(grams + penalties, moments[None, ..., None])[..., 0]
        if direction:
            heights = direction * _rising(direction * heights)
        unseen = heights[:, :-1]
        gains = (unseen * (2 * self.moments - (self.grams @ unseen[..., None])[..., 0])).sum(axis=-1)
        return [Shape(self.scale, *each) for each in zip(heights[:, -1], gains, strict=True)]


@dataclass(frozen=True)
class CurveShaper:
    """Shapes a column's curve to what the other effects leave."""

    column: str
    scales: list[Scale]  # the relative one first, if the number is positive
    contrast: Contrast  # in order of time
    stretches: list[slice]
    stated: int  # the direction, or 0
    is_price: bool  # that the target sells for, and that seldom changes

    @classmethod
    def of(cls, column: str, comparisons: Comparisons, habits: Habits, target: int) -> "CurveShaper | None":
        """For a number that changes, unless its elasticity is stated. A flag needs a stated direction."""
        points = comparisons.points
        encoding = points.schema.future[column]
        stated = points.schema.stated(target)
        direction = DIRECTIONS.get(stated.get(column), 0)
        values = points.values(column).ravel()
        if not direction and (column in stated or encoding.categories is not None or is_flag(values)):
            return None
        contrast, stretches = _pairs_in_time(comparisons, values)
        if not stretches:
            return None
        relatives = (True, False) if is_positive(values[np.isfinite(comparisons.values)]) else (False,)
        scales = [scale for relative in relatives if (scale := Scale.of(Curve(column, relative), contrast, habits))]
        is_price = encoding.changes_seldom and is_price_of(column, points.schema.targets[target])
        return cls(column, scales, contrast, stretches, direction, is_price) if scales else None

    @property
    def changes_seldom(self) -> bool:
        return self.contrast.comparisons.points.schema.future[self.column].changes_seldom

    def shaped(self) -> Curve | None:
        """The curve that series share; or if there is none, a line, which they may still follow in different ways.

        With few changes of its own, a series cannot show that it alone responds, or that it goes against the others.
        """
        shape, equations = self._fitted()
        if shape.gains.sum() > BEND_PRICE:
            return shape.scale.through(shape.heights, is_one_way=bool(self.stated) or self.changes_seldom)
        if self.changes_seldom:
            return None
        scale = equations.scale
        return scale.through((self.stated or 1) * scale.modest_slope * scale.line, is_one_way=bool(self.stated))

    def presumed(self) -> Curve | None:
        """Where the direction is known but the changes prove nothing: the slope to expect, given both."""
        if not (self.stated or self.is_price):
            return None
        equations = self._fitted()[1]
        direction = self._expected(equations)
        if not direction:
            return None
        scale = equations.scale
        slope, variance = equations.slope()
        usual = USUAL_ELASTICITY if scale.flat.relative else scale.modest_slope
        trust = usual**2 / (usual**2 + variance)
        size = _mean_above_zero(direction * slope * trust, np.sqrt(variance * trust))
        return scale.through(direction * size * scale.line, is_one_way=True)

    def _expected(self, equations: Equations) -> int:
        """The direction that is stated; or for a price a fall, unless the changes clearly show a rise."""
        slope, variance = equations.slope()
        return self.stated or -int(self.is_price and slope < CONTRARY * np.sqrt(variance))

    def _fitted(self) -> tuple[Shape, Equations]:
        """The plainest shape that predicts, and the equations of the first scale."""
        contrast = self.contrast
        says = contrast.comparisons.says[contrast.series]
        if self.changes_seldom:  # or a few giveaways and wrong prices would outweigh all other changes
            sizes = np.abs(self.scales[0].basis @ self.scales[0].line) + 1e-12
            says = says * np.minimum(np.quantile(sizes, 0.75) / sizes, 1) ** 2
        otherwise = contrast.otherwise()
        fitted = np.zeros(len(says))
        for strict in (False, False, True, True):
            weighing = contrast.weigh(otherwise + fitted, np.zeros(contrast.comparisons.count), strict=strict)
            wanted = fitted + weighing.miss
            equations = [Equations.of(scale, wanted, weighing.weight * says, self.stretches) for scale in self.scales]
            shape = _plainest_that_predicts(self._shapes(equations))
            fitted = shape.scale.basis @ shape.heights
        return shape, equations[0]

    def _shapes(self, equations: list[Equations]) -> list[Shape]:
        """From plain to intricate: lines, curves that go one way, and free ones."""
        expected = self._expected(equations[0])
        direction = expected or (1 if equations[0].slope()[0] > 0 else -1)
        one_way = [each.shapes(direction) for each in equations]
        if self.changes_seldom:  # a bend would rest on the few largest changes, such as the end of a clearance
            return [shapes[0] for shapes in one_way]
        free = [] if expected else [each.shapes(0) for each in equations]
        # A bend that may lie on either scale stays where it is, since the usual value moves.
        bent = [max(shapes, key=lambda shape: shape.gains.sum()) for shapes in (*one_way[::-1], *free[::-1])]
        return [shapes[0] for shapes in one_way] + bent


def _pairs_in_time(comparisons: Comparisons, values: np.ndarray) -> tuple[Contrast, list[slice]]:
    """Some pairs between which the values differ, and their stretches of time, which split no occasion."""
    cells = np.flatnonzero(np.isfinite(values))
    above_zero = values[cells] - values[cells].min(initial=0) + 1
    contrast = contrast_of_changes(comparisons, Presence(cells, above_zero, cells))
    usable = np.flatnonzero(contrast.partner_amounts)
    chosen = np.random.default_rng(0).choice(usable, min(len(usable), MOST_PAIRS), replace=False)
    contrast = contrast.take(chosen[np.argsort(contrast.occasions[chosen], kind="stable")])
    firsts = np.unique(contrast.occasions, return_index=True)[1]
    edges = [each[0] for each in np.array_split(firsts, STRETCHES) if len(each)]
    return contrast, [slice(*each) for each in pairwise([*edges, None])]


def _plainest_that_predicts(shapes: list[Shape]) -> Shape:
    """The first that is not clearly worse than the best. The stretches that disagree show what chance can do."""
    gains = np.array([shape.gains for shape in shapes])
    best = gains[gains.sum(axis=1).argmax()]
    shortfalls = best - gains
    errors = np.sqrt(2 * (shortfalls.clip(max=0) ** 2).sum(axis=1))
    is_as_good = shortfalls.sum(axis=1) <= BEND_ERRORS * errors + BEND_PRICE + BEND_SHARE * abs(best.sum())
    return shapes[is_as_good.argmax()]


def _rising(heights: np.ndarray) -> np.ndarray:
    """With each dip along the last axis levelled."""
    highest_before = np.maximum.accumulate(heights, axis=-1)
    lowest_after = np.minimum.accumulate(heights[..., ::-1], axis=-1)[..., ::-1]
    return (highest_before + lowest_after) / 2


def _mean_above_zero(mean: float, deviation: float) -> float:
    """Of a normal distribution."""
    return float(mean + deviation * np.sqrt(2 / np.pi) / scipy.special.erfcx(-mean / deviation / np.sqrt(2)))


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
