"""Which members are worth their time. On a large panel, one that adds little must not double the night."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..training_setup import TrainingSetup
from .backtest import Backtest
from .blending import blend_loss, choose_mean_weights, choose_weights

PRICE = 0.02  # share of the loss that a night twice as long must save
FREE_SECONDS = 5.0  # of one CPU. Members that take no longer together are not asked to earn their time
# What a night takes of one CPU besides its members: to start, to read a value, and to write and verify a point.
START_SECONDS, VALUE_SECONDS, POINT_SECONDS = 10.0, 3e-7, 7e-7

Shares = dict[str, float]


@dataclass(frozen=True)
class Bill:
    """A night's seconds of one CPU."""

    without_members: float
    by_member: dict[str, float]

    def members(self, names: Iterable[str]) -> float:
        return sum(self.by_member[name] for name in names)

    def surcharge(self, names: Iterable[str]) -> float:
        """As a factor on the loss."""
        return 1 + PRICE * math.log2(1 + self.members(names) / self.without_members)


def worthwhile_weights(
    setup: TrainingSetup, backtest: Backtest, names: list[str], most_seconds: float
) -> tuple[Shares, Shares]:
    """The members' weights in the quantiles, and in the mean. They take at most `most_seconds` of a CPU, if any can."""
    series, config = setup.survey.series, setup.config
    each = setup.facts.history * VALUE_SECONDS + config.horizon * POINT_SECONDS
    costs = {name: series * backtest.cost[name] for name in names}
    bill = Bill(START_SECONDS + series * len(config.data.targets) * each, costs)
    free = min(FREE_SECONDS, most_seconds)
    weights = choose_weights(backtest, names)
    if bill.members(weights) > free:
        weights = min(
            _ever_cheaper(backtest, names, weights, bill),
            key=lambda blend: (
                max(bill.members(blend), most_seconds),
                blend_loss(backtest, blend) * bill.surcharge(blend),
            ),
        )
    return weights, choose_mean_weights(backtest, names if bill.members(names) <= free else list(weights))


def _ever_cheaper(backtest: Backtest, names: list[str], weights: Shares, bill: Bill) -> list[Shares]:
    """The blends that are left as the member with the worst value for its time is dropped, and each member alone."""
    blends, left = [weights], list(names)
    while len(left) > 2:
        left.remove(max(blends[-1], key=lambda name: bill.by_member[name] / blends[-1][name]))
        blends.append(choose_weights(backtest, left))
    return blends + [{name: 1.0} for name in names]
