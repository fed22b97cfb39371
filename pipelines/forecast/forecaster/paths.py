"""Sample paths: normal errors that go together as the `Dependence` says, each step then given its published shape.

Every draw is seeded by the key of the series or total that it belongs to. So blocks need not know of each other, and
a series has the same paths in any block and at any attempt. Axes: N lines, P paths, U nodes of a quantile function.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from ...core.panel import Panel
from ..inputs.config import ForecastConfig
from ..inputs.metrics import normal_scores
from ..inputs.quantities import may_be_negative
from .dependence import TINY, Lines, Makeup
from .prediction import limits
from .sums import grouping_name, groupings_of, keys_by
from .trained import TrainedForecaster

SCORES = np.linspace(-4, 4, 33)  # the normal scores of the nodes, beside those of the published levels
TAILS = [(0.5, 0), (0.75, 0), (1, 0), (1, 0.25), (1, 0.5), (1, 0.75), (1, 1), (1, 1.4), (1, 2)]  # slope and growth
BEND = 4  # the power by which values are drawn towards the quantile above or below, to move the mean
STEPS_AT_ONCE = 4_000  # whose quantile functions are found together


@dataclass(frozen=True)
class Nodes:
    """Where a quantile function is given. It is straight between them, and flat beyond."""

    levels: Sequence[float]  # that are published
    scores: np.ndarray  # U
    chances: np.ndarray  # U
    weights: np.ndarray  # U, in the mean

    @classmethod
    def around(cls, levels: Sequence[float]) -> "Nodes":
        from scipy.special import ndtr

        scores = np.union1d(SCORES, normal_scores(levels))
        chances = ndtr(scores)
        return cls(levels, scores, chances, np.diff([0, *(chances[1:] + chances[:-1]) / 2, 1]))

    def mean(self, curves: np.ndarray) -> np.ndarray:
        return (curves * self.weights).sum(axis=-1, keepdims=True)

    def read(self, curves: np.ndarray, chances: np.ndarray) -> np.ndarray:
        """H×P values of H×U quantile functions."""
        below, between = _places(chances, self.chances)
        low = np.take_along_axis(curves, below, axis=1)
        return low + between * (np.take_along_axis(curves, below + 1, axis=1) - low)


def draw_paths(
    lines: Lines, panel: Panel, is_forecast: np.ndarray, forecaster: TrainedForecaster, config: ForecastConfig
) -> np.ndarray:
    """N×H×P, for the `lines` of those S×C targets that are forecast."""
    schema = forecaster.schema
    dependence = forecaster.sums.dependence
    shape = schema.horizon, config.paths or 0
    floor, ceiling = (each[is_forecast][:, None, None] for each in limits(may_be_negative(panel, schema), config))
    floor = np.minimum(floor, lines.values[..., -1:])  # a series that does not sell at a step has nothing then
    groupings = groupings_of(config)
    totals = [keys_by(panel, config, columns) for columns in groupings]
    shocks = np.stack([dependence.shocks[grouping_name(columns)] for columns in groupings], axis=1)  # C×G×2
    lasting, wandering = dependence.shares(lines)
    nodes = Nodes.around(schema.levels)

    def generator(*owner: int) -> np.random.Generator:
        return np.random.default_rng([int(number) % 2**64 for number in (config.seed, *owner)])

    def standard(random: np.random.Generator) -> np.ndarray:
        """2×(1+H)×P, for the passing and the lasting part: at the origin, and at each step."""
        return random.standard_normal((2, 1 + shape[0], shape[1]))

    @cache
    def shock(*owner: int) -> np.ndarray:
        return standard(generator(*owner))

    paths = np.empty((len(floor), *shape))
    curves = _in_batches(lines, nodes, floor, ceiling)
    for line, (series, target) in enumerate(np.argwhere(is_forecast)):
        curve = next(curves)
        deviation = lines.deviation[line]
        # What its quantiles keep a step from varying by itself, it makes up for by varying with the other steps.
        lacking = 1 - _variance(curve, nodes, lines.is_whole[line]).sum() / ((deviation**2).sum() + TINY)
        over_steps = np.clip(lasting[line] + lacking / max(schema.horizon - 1, 1), 0, 1)
        shared = shocks[target].copy()
        over_series = shared[:, 0].sum()
        normal = _of_normals(np.array([over_steps, over_series]), curve, deviation, nodes)
        shared[:, 0] *= normal[1] / (over_series + TINY)
        random = generator(panel.origin[series], target, 0, panel.key[series])
        parts = np.sqrt(np.maximum(1 - shared.sum(axis=0), 0))[:, None, None] * standard(random)
        for number, (keys, shares) in enumerate(zip(totals, shared, strict=True), 1):
            parts += np.sqrt(shares)[:, None, None] * shock(panel.origin[series], target, number, keys[series])
        makeup = Makeup.of(normal[:1], wandering[[line]], schema.horizon)
        ranks = makeup.errors(*parts).argsort(axis=1).argsort(axis=1)
        # Each of P equal slices of a step's distribution gets one path, so that few paths already have its quantiles.
        values = nodes.read(curve, (ranks + random.random(shape)) / shape[1])
        if lines.is_whole[line]:  # rounded by lot, which keeps the mean
            values = np.floor(values + random.random(shape)).clip(np.ceil(floor[line]), np.floor(ceiling[line]))
        paths[line] = values
    return paths.clip(floor, ceiling)


def _in_batches(lines: Lines, nodes: Nodes, floor: np.ndarray, ceiling: np.ndarray) -> Iterator[np.ndarray]:
    """Each line's H×U quantile functions."""
    for some in np.array_split(np.arange(len(floor)), 1 + lines.deviation.size // STEPS_AT_ONCE):
        yield from quantile_functions(lines.where(some), nodes, floor[some], ceiling[some])


def quantile_functions(lines: Lines, nodes: Nodes, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """N×H×U, through the published quantiles and with the published mean, on which sums over many series centre.

    The tails beyond the quantiles are free, so they are chosen to give the deviation that sums take the step to have.
    """
    knots = normal_scores(nodes.levels)
    quantiles = lines.values[..., :-1]
    mean = lines.values[..., -1:]
    deviation = lines.deviation[..., None]
    below, between = _places(nodes.scores, knots)
    straight, raised, lowered = (
        quantiles[..., below] + shares * np.diff(quantiles, axis=-1)[..., below]
        for shares in (between, 1 - (1 - between) ** BEND, between**BEND)
    )
    above = np.maximum(nodes.scores - knots[-1], 0)
    under = np.maximum(knots[0] - nodes.scores, 0)
    median = quantiles[..., len(knots) // 2, None]
    lower_slope = (median - quantiles[..., :1]) / -knots[0]
    upper_slope = np.where(quantiles[..., -1:] > median, (quantiles[..., -1:] - median) / knots[-1], deviation)

    best = straight
    least = np.full(mean.shape, np.inf)
    for slope, growth in TAILS:
        upper = slope * above * np.exp(growth * above)
        lower = slope * under * np.exp(growth * under)
        curves = (straight + upper_slope * upper - lower_slope * lower).clip(floor, ceiling)
        # The mean is moved between the quantiles as far as it can be, and only then in a tail.
        gap = mean - nodes.mean(curves)
        farthest = np.where(gap > 0, raised + upper_slope * upper, lowered) - lower_slope * lower
        change = farthest.clip(floor, ceiling) - curves
        room = nodes.mean(change)
        curves += np.divide(gap, room, out=np.zeros(gap.shape), where=room != 0).clip(0, 1) * change
        gap = mean - nodes.mean(curves)
        curves += gap * np.where(gap > 0, upper / nodes.mean(upper), lower / nodes.mean(lower))
        curves = _within(curves, mean, nodes, floor, ceiling)

        miss = np.abs(np.sqrt(_variance(curves, nodes, lines.is_whole[:, None, None])) - deviation)
        is_better = miss < least - 1e-9 * deviation  # or rounding errors would decide a tie
        best = np.where(is_better, curves, best)
        least = np.where(is_better, miss, least)
    return best


def _within(curves: np.ndarray, mean: np.ndarray, nodes: Nodes, floor: np.ndarray, ceiling: np.ndarray) -> np.ndarray:
    """Inside the bounds, and still with their mean. If the quantiles leave no room for that, they give way.

    An item that is out of stock may have a mean far below its quantiles. Its lowest values then drop to the floor,
    and the high ones, which decide an order, stay.
    """
    curves = curves.clip(floor, ceiling)
    found = nodes.mean(curves)
    over_floor = curves - np.where(np.isinf(floor), curves, floor)
    mass = over_floor * nodes.weights
    dropped = np.divide(found - mean - (mass.cumsum(axis=-1) - mass), mass, out=0 * mass, where=mass > 0).clip(0, 1)
    under_ceiling = np.where(np.isinf(ceiling), curves, ceiling) - curves
    room = nodes.mean(under_ceiling)
    raised = np.divide(mean - found, room, out=0 * room, where=room > 0).clip(0, 1)
    return curves - dropped * over_floor + raised * under_ceiling


def _variance(curves: np.ndarray, nodes: Nodes, is_whole: np.ndarray | bool = False) -> np.ndarray:
    rounding = (curves % 1) * (1 - curves % 1) * is_whole
    return nodes.mean((curves - nodes.mean(curves)) ** 2 + rounding)


def _places(wanted: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The place of the known value below each wanted one, and how far that is on the way to the next."""
    places = np.interp(wanted, known, np.arange(len(known)))
    below = np.minimum(places.astype(np.int64), len(known) - 2)
    return below, places - below


def _of_normals(correlation: np.ndarray, curves: np.ndarray, deviation: np.ndarray, nodes: Nodes) -> np.ndarray:
    """The correlations of normal errors that give one line's values these. Those of sparse demand must be far higher.

    A correlation r carries over in full to the share of the variance that follows the error in a straight line, and
    about as r² to the share that bends.
    """
    variance = (deviation**2).sum()
    if not variance:
        return correlation
    straight = (nodes.mean(curves * nodes.scores) ** 2).sum() / variance
    bent = max(_variance(curves, nodes).sum() / variance - straight, 0)
    return np.minimum(2 * correlation / (straight + np.sqrt(straight**2 + 4 * bent * correlation) + TINY), 1)
