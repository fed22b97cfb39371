"""From a backtest to the members' weights: in the quantiles, in the mean, and in the totals' own forecasts."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ...core.panel import AtEachBlock, Panel
from ...training import budget
from ..adjustments.normal import NormalPanel, history_needed, normalise
from ..forecaster.prediction import Shares, blend
from ..forecaster.reconciliation import TotalsHistory
from ..forecaster.sums import Groups, group_keys
from ..inputs.importance import restraint
from ..inputs.metrics import error_scale, pinball
from ..inputs.subtotals import is_subtotal
from .backtest import Backtest, Replay

MOST_POINTS = 40_000
MOST_TOTALS = 200  # that choose the members' weights in them
MOST_TOTALS_CELLS = 1_000_000  # of their history, which every block sends to the driver
TOTALS_ORIGINS = 4
PICKS = 20
NEARNESS = 25  # a member whose loss is 4% above the best one's has 1/e of its part in the even mix
LEAST_WEIGHT = 0.05
NO_FLOOR = -1e30  # finite, as it may be multiplied by a weight of zero

Losses = Callable[[np.ndarray], np.ndarray]  # of a blend, from its errors


@dataclass(frozen=True)
class Judge:
    """Of blends, by one kind of error."""

    errors: dict[str, np.ndarray]  # by member
    losses: Losses

    @classmethod
    def of_quantiles(cls, backtest: Backtest, names: Sequence[str]) -> "Judge":
        points = _some_points(backtest)
        actual = backtest.actual[points, None]
        unit = backtest.unit[points, None]
        errors = {name: (backtest.forecasts[name][points, :-1] - actual) * unit for name in names}
        floor = backtest.floor[points, None]
        least = np.where(np.isinf(floor), NO_FLOOR, (np.nan_to_num(floor, neginf=0) - actual) * unit).astype(np.float32)
        levels = np.array(backtest.schema.levels, np.float32)
        zero = np.zeros(len(points), np.float32)
        return cls(errors, lambda error: pinball(actual=zero, forecast=np.maximum(error, least), levels=levels))

    @classmethod
    def of_means(cls, backtest: Backtest, names: Sequence[str]) -> "Judge":
        """By each series' root mean squared error, so that no one series decides."""
        points = _some_points(backtest)
        means = [backtest.bounded(backtest.forecasts[name][points, -1:], points)[:, 0] for name in names]
        errors = np.array(means) - backtest.actual[points]
        errors *= backtest.unit_for(points, np.abs(errors).mean(axis=0), power=2)
        _, series, counts = np.unique(backtest.series[points], return_inverse=True, return_counts=True)
        return cls(dict(zip(names, errors, strict=True)), lambda error: np.sqrt(np.bincount(series, error**2) / counts))

    def weights(self, names: Sequence[str]) -> Shares:
        return weigh(names, [self.errors[name] for name in names], self.losses)

    def loss(self, weights: Shares) -> float:
        return float(self.losses(blend(self.errors, weights)).sum())


def worthwhile_weights(
    backtest: Backtest, names: list[str], bill: budget.Bill, most_seconds: float
) -> tuple[Shares, Shares]:
    """The members' weights in the quantiles, and in the mean. They take at most `most_seconds`, if any can.

    On a large panel, a member that adds little to either must not double the night.
    """
    quantiles = Judge.of_quantiles(backtest, names)
    means = Judge.of_means(backtest, names)

    def rank(weights: tuple[Shares, Shares]) -> tuple[float, float]:
        working = weights[0] | weights[1]
        loss = np.sqrt(quantiles.loss(weights[0]) * means.loss(weights[1]))
        return max(bill.members(working) - most_seconds, 0), loss * bill.surcharge(working)

    blends = [(quantiles.weights(names), means.weights(names))]
    if bill.members(blends[0][0] | blends[0][1]) <= min(budget.FREE_SECONDS, most_seconds):
        return blends[0]
    left = list(names)
    while len(left) > 2:  # the member with the worst value for its time is dropped
        say = Counter(blends[-1][0]) + Counter(blends[-1][1])
        left.remove(max(say, key=lambda name: bill.by_member[name] / say[name]))
        blends.append((quantiles.weights(left), means.weights(left)))
    return min([*blends, *(({name: 1.0}, {name: 1.0}) for name in names)], key=rank)


def weights_for_totals(folds: Sequence[Replay], names: list[str], at_each_block: AtEachBlock) -> Shares:
    """The members' weights in a total's own forecast. Totals are smoother than their parts, so others may suit them.

    A total counts as much as it has parts. Each grouping then has the same say, and the many small totals, which are
    much like their parts, cannot hide that a member fails on the large ones, which move the parts most.
    """
    errors = defaultdict(list)
    totals = []
    parts = []
    for fold in folds:
        schema = fold.schema
        context = max(fold.members[name].reach for name in names)
        panel, counts = _largest_totals(fold, context, at_each_block)
        offsets = fold.offsets
        if len(offsets) == 1:  # all that a large sample has time for, but its totals are few
            offsets = (
                np.linspace(offsets[0], min(offsets[0], schema.horizon), TOTALS_ORIGINS).round().astype(int).tolist()
            )
        series = np.tile(np.arange(len(panel)), len(offsets))
        origins = panel.origin[series] - np.repeat(offsets, len(panel))
        actual = panel.gather(panel.targets, series, origins + 1, schema.horizon)
        scale = error_scale(panel.rewind(fold.offsets[0], 0), schema.season)[series, None]
        totals.append(panel.key[series].repeat(actual[0].size))
        parts.append(counts[series].repeat(actual[0].size))
        for name in names:
            mean = fold.members[name].forecast(panel, schema, series, origins)[..., -1]
            errors[name].append(((mean - actual) / scale).ravel())
    table = np.array([np.concatenate(errors[name]) for name in names])
    is_scored = np.isfinite(table).all(axis=0)
    table = table[:, is_scored]
    table *= restraint(np.abs(table).mean(axis=0), np.concatenate(totals)[is_scored])
    return weigh(names, list(table * np.concatenate(parts)[is_scored]), np.abs)


def _largest_totals(fold: Replay, context: int, at_each_block: AtEachBlock) -> tuple[NormalPanel, np.ndarray]:
    """As series, and how many parts each has.

    They are summed over the blocks, since the sample's totals are noisier and would favour members that smooth more.
    """
    schema = fold.schema
    config = fold.config
    effects = fold.effects
    hidden = fold.offsets[0]
    origin = int(fold.sample.origin.max())
    length = min(context + hidden, origin - int(fold.sample.start.min()) + 2)
    count = np.clip(MOST_TOTALS_CELLS // (length * len(config.data.values)), 1, MOST_TOTALS)
    keys, sizes = np.unique(group_keys(fold.sample, config), return_counts=True)
    largest = keys[np.argsort(-sizes, kind="stable")[:count]]

    def summed(block: Panel) -> TotalsHistory:
        recent = block.tail(hidden + history_needed(schema, effects, context))
        normal = normalise(recent, schema, effects, hidden).panel
        counted = np.broadcast_to(~is_subtotal(block)[:, None], block.was_negative.shape)
        history = TotalsHistory.of(normal, schema, Groups.of(group_keys(block, config)), counted, length)
        return history.where(np.isin(history.keys, largest))

    history = TotalsHistory.merge(at_each_block(summed))
    return history.panel(schema, origin), history.counts.max(axis=(1, 2))


def weigh(names: Sequence[str], by_member: list[np.ndarray], losses: Losses) -> Shares:
    """Greedy selection with replacement (Caruana et al., 2004), averaged with an even mix of those near the best.

    A backtest flatters whichever member its stretch happened to suit; the even mix guards against that.
    """
    errors = np.array(by_member, np.float32)
    if len(names) == 1 or not errors.size:
        return {names[-1]: 1.0}

    def loss(error: np.ndarray) -> float:
        return float(losses(error).mean()) + 1e-12  # it divides below

    picked = np.zeros(len(names))
    total = np.zeros_like(errors[0])
    for size in range(1, PICKS + 1):
        pick = np.argmin([loss((total + error) / size) for error in errors])
        picked[pick] += 1 / PICKS
        total += errors[pick]
    alone = np.array([loss(error) for error in errors])
    near = np.exp(NEARNESS * (1 - alone / alone.min()))
    weights = (picked + near / near.sum()) / 2
    weights[weights < min(LEAST_WEIGHT, weights.max())] = 0
    return {name: float(weight / weights.sum()) for name, weight in zip(names, weights, strict=True) if weight}


def _some_points(backtest: Backtest) -> np.ndarray:
    return np.random.default_rng(0).permutation(np.flatnonzero(backtest.is_voted_on))[:MOST_POINTS]
