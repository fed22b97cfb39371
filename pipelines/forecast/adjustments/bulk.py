"""Rare large orders. They are masked like mistyped values, as no one step is likely to have one, but are in the mean.

What tells them from a mistyped value is that they keep coming: in the series itself, or all over the panel.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .cleaning import Rise

LEAST_REPEATS = 3  # in one series
MOST_SPREAD = 8  # times the size of a series' usual order. What is larger still is taken for a mistyped value
LEAST_REPEATING = 0.2  # of the series with a rise: those with several
LEAST_STEPS = 10  # at which the panel has had one. A bad load lifts all series, but at one step
MARGIN = 2  # times the size that nine in ten of the panel's orders stay under
IDLE, BUSY = 0.1, 0.25  # of a series' mean. A step with less than the first gets no orders; from the second on, all


@dataclass(frozen=True)
class Bulk:
    """S×C each."""

    amount: np.ndarray  # that such orders add to a step, on average
    level: np.ndarray  # the series' mean without them

    @classmethod
    def of(cls, rises: list[Rise], largest: list[float], series: int) -> "Bulk | None":
        """`largest` is each target's `largest_order`."""
        if not rises:
            return None
        bulk = cls(np.zeros((series, len(largest))), np.zeros((series, len(largest))))
        for cell, own in _by_cell(rises).items():
            most = largest[cell[1]] * own[0].level
            if len(own) >= LEAST_REPEATS:
                excess = sorted(each.excess for each in own)
                limit = MOST_SPREAD * excess[(len(own) - 1) // 2]
                if excess[LEAST_REPEATS - 1] <= limit:
                    most = max(most, limit)
            bulk.amount[cell] = sum(each.excess for each in own if each.excess <= most) / own[0].steps
            bulk.level[cell] = own[0].level
        return bulk

    def added_to(self, values: np.ndarray) -> np.ndarray:
        """S×H×C×(Q+1) forecasts of ordinary days, with the mean last."""
        values = values.copy()
        mean = values[..., -1]
        level = self.level[:, None]
        activity = np.divide(mean, level, out=np.ones(mean.shape), where=level > 0)
        mean += np.interp(activity, [IDLE, BUSY], [0, 1]) * self.amount[:, None]
        return values


def largest_order(rises: list[Rise], target: int) -> float:
    """Over a series' level: up to what size even its only rise is an order. Zero unless the panel often has them."""
    by_series = _by_cell(each for each in rises if each.target == target and each.level > 0).values()
    repeating = [own for own in by_series if len(own) > 1]
    repeated = [each for own in repeating for each in own]
    if len(repeating) < LEAST_REPEATING * len(by_series) or len({each.step for each in repeated}) < LEAST_STEPS:
        return 0.0
    # Each series gives one size, so that neither its mistyped value nor a series with many orders decides.
    sizes = [np.quantile([each.excess / each.level for each in own], 0.5, method="lower") for own in repeating]
    return MARGIN * float(np.quantile(sizes, 0.9)) if len(repeating) >= LEAST_REPEATS else 0.0


def _by_cell(rises: Iterable[Rise]) -> dict[tuple[int, int], list[Rise]]:
    by_cell = defaultdict(list)
    for rise in rises:
        by_cell[rise.series, rise.target].append(rise)
    return by_cell
