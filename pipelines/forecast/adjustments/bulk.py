"""Large orders that come at no regular time. No one step is likely to have one, yet they belong in every step's mean.

Rare ones are masked like mistyped values. What tells them from those is that they keep coming: in the series itself, or
all over the panel. Frequent ones stay in the history, but lie beyond the quantiles from which most members get a mean.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ....models.gaps import in_cycles, mean_observed
from ..inputs.clock import clock_cycles
from .normal import Normalised
from .patterns import LEAST_CYCLES, median
from .rises import Rise

LEAST_REPEATS = 3  # in one series
MOST_SPREAD = 8  # times the size of a series' usual order. What is larger still is taken for a mistyped value
LEAST_REPEATING = 0.2  # of the series with a rise: those with several
LEAST_STEPS = 10  # at which the panel has had one. A bad load lifts all series, but at one step
MARGIN = 2  # times the size that nine in ten of the panel's orders stay under
CHANCE = 0.01  # orders have stopped if so long a silence is less likely than this
IDLE, BUSY = 0.1, 0.25  # of a series' mean. A step with less than the first gets no orders; from the second on, all


@dataclass(frozen=True)
class Bulk:
    """The K targets of series that have such orders."""

    series: np.ndarray
    target: np.ndarray
    masked: np.ndarray  # what the masked orders add to a step, on average
    kept: np.ndarray  # and those that the members see
    level: np.ndarray  # the mean without orders, over the history
    usual: np.ndarray  # and of late, at the horizon's times of the week

    @classmethod
    def of(cls, normal: Normalised) -> "Bulk | None":
        schema = normal.schema
        found = []
        for (series, target), rises in _by_cell(normal.cleaned.rises).items():
            orders = _orders(rises, schema.largest_orders.get(schema.targets[target], 0))
            if orders and not _have_stopped(orders, normal.panel.origin[series]):
                masked = sum(each.excess for each in orders if each.is_masked) / orders[0].steps
                kept = sum(each.excess for each in orders if not each.is_masked) / orders[0].steps
                found.append((series, target, masked, kept, orders[0].level))
        if not found:
            return None
        columns = list(map(np.array, zip(*found, strict=True)))
        columns.append(_usual(normal, *columns[:2]))
        return cls(*columns)

    def added_to(self, values: np.ndarray) -> np.ndarray:
        """S×H×C×(Q+1) forecasts of ordinary days, with the mean last."""
        mean = values[self.series, :, self.target, -1]
        # Members know the rate of a series that is usually zero, and follow it as it changes.
        overlooked = np.where(self.usual > 0, self.usual + self.kept - mean.mean(axis=1), 0).clip(0, self.kept)
        level = self.level[:, None]
        activity = np.divide(mean, level, out=np.ones(mean.shape), where=level > 0)
        share = np.interp(activity, [IDLE, BUSY], [0, 1])
        values = values.copy()
        values[self.series, :, self.target, -1] += share * (self.masked + overlooked)[:, None]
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


def _orders(rises: list[Rise], largest: float) -> list[Rise]:
    """Those of one series' rises that are no mistyped values. `largest` is the panel's `largest_order`."""
    most = largest * rises[0].level
    if len(rises) >= LEAST_REPEATS:
        excess = sorted(each.excess for each in rises)
        limit = MOST_SPREAD * excess[(len(rises) - 1) // 2]
        if excess[LEAST_REPEATS - 1] <= limit:
            most = max(most, limit)
    return [each for each in rises if 0 < each.excess <= most]


def _have_stopped(orders: list[Rise], origin: int) -> bool:
    """Whether orders that come at random would hardly leave a silence so much longer than their longest gap."""
    steps = sorted(each.step for each in orders)
    silence = (origin - steps[-1]) / np.diff(steps).max(initial=1)
    gaps = np.arange(1, len(steps))
    return bool(np.prod(gaps / (gaps + silence)) < CHANCE)


def _usual(normal: Normalised, series: np.ndarray, target: np.ndarray) -> np.ndarray:
    panel = normal.panel
    cycle = max(clock_cycles(normal.schema.calendar), default=1)
    length = max((LEAST_CYCLES + 1) * cycle, normal.schema.cleaning.memory)
    recent = panel.gather(panel.targets, series, panel.origin[series] + 1 - length, length)
    by_slot = median(in_cycles(recent[np.arange(len(series)), :, target], cycle), axis=1)
    return mean_observed(by_slot[:, np.arange(normal.schema.horizon) % cycle])


def _by_cell(rises: Iterable[Rise]) -> dict[tuple[int, int], list[Rise]]:
    by_cell = defaultdict(list)
    for rise in rises:
        by_cell[rise.series, rise.target].append(rise)
    return by_cell
