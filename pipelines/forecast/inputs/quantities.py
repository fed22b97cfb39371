"""What zero means for a target. It is the least of an amount, such as sales, and what there is when nothing happens.

A temperature passes through zero, and a price is not zero while the market is closed.
"""

import re

import numpy as np

from ....models.gaps import mean_observed
from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from .clock import clock_cycles
from .schema import Schema
from .status import opening_history

TEMPERATURE = re.compile(r".*temperatur.*|(.*[\W_])?temp([\W_]+[cf])?\W*", re.IGNORECASE)
PRICE = re.compile(r"(?!.*(total|sum)).*price([\W_]+[a-z]{3})?\W*", re.IGNORECASE)  # perhaps with its currency
OWN_PRICE = re.compile(  # and not a rival's, or that of fuel
    r"((own|our|item|unit|sell|selling|sales?|retail|shelf|list|regular|net|gross|actual|avg|average|mean)[\W_]*)*"
    r"price([\W_]+[a-z]{3})?\W*",
    re.IGNORECASE,
)
MONEY = re.compile(r"price|revenue|turnover|margin|profit|spend|cost", re.IGNORECASE)

OFTEN = 0.1  # of a series' values: more than refunds or chance account for
GENTLE = 0.5  # of a series' interquartile range: the mean size of its steps to negative values
LEAST_CROSSING = 0.05  # of the series: those that have passed through zero

STEADY = 0.015  # the median change from one step to the next, as a share of the value. Demand is noisier
CALM = 0.05  # the same, for a series that wanders
WANDERING = 0.6  # that change, over the one from week to week
SMALL_COUNT = 1000  # a whole number below this that mostly stays the same is a standing order, not a price


def signed_targets(sample: Panel, targets: list[str]) -> list[str]:
    """Those that can be negative in any series, including one that has not been so far."""
    return [name for place, name in enumerate(targets) if TEMPERATURE.fullmatch(name) or _is_signed(sample, place)]


def is_price_of(column: str, target: str) -> bool:
    """Whether, by their names, the column is what the target sells for, so that less is sold as it rises."""
    return bool(OWN_PRICE.fullmatch(column)) and not MONEY.search(target)


def may_be_negative(panel: Panel, schema: Schema) -> np.ndarray:
    """S×C. Whatever the others do, a series that often rests on zero has shown that to be its least."""
    has_been = panel.negative_until(panel.origin)
    if not schema.signed:
        return has_been
    recent = panel.origin - RATE_STEPS + 1, panel.origin
    rests = panel.count(panel.targets == 0, *recent) > OFTEN * panel.count(~np.isnan(panel.targets), *recent)
    return has_been | (np.isin(schema.targets, schema.signed) & ~rests)


def is_amount(panel: Panel, schema: Schema, series: np.ndarray) -> np.ndarray:
    """B×C: whether a target of these series, which have opening hours, is zero outside them."""
    stated = schema.adjusts.opening_hours
    if stated is not None:
        return np.full((len(series), len(schema.targets)), stated)
    length = max(opening_history(schema.calendar), RATE_STEPS)
    values = panel.gather(panel.targets, series, panel.origin[series] + 1 - length, length)
    rows = values.transpose(0, 2, 1).reshape(-1, length)
    is_level = _is_level(rows, max(clock_cycles(schema.calendar))).reshape(len(series), -1)
    return ~is_level & [not (name in schema.signed or PRICE.fullmatch(name)) for name in schema.targets]


def _is_signed(sample: Panel, target: int) -> bool:
    """Whether most series are often negative, or some have drifted below zero and stayed. A refund is a jump."""
    values = sample.targets[:, target]
    negatives = sample.sum_by_series(values < 0)
    if not negatives.any():
        return False
    observed = sample.sum_by_series(~np.isnan(values))
    negatives[negatives <= sample.sum_by_series(values == 0)] = 0
    series = np.count_nonzero(observed)
    if 2 * np.count_nonzero(negatives > OFTEN * observed) > series:
        return True
    histories = (values[sample.offsets[each] : sample.offsets[each + 1]] for each in np.flatnonzero(negatives > 1))
    return bool(sum(map(_drifts_below_zero, histories)) >= LEAST_CROSSING * series)


def _drifts_below_zero(values: np.ndarray) -> bool:
    values = values[~np.isnan(values)]
    is_below = values[1:] < 0
    stays = (is_below & (values[:-1] < 0)).any()
    return bool(stays and np.abs(np.diff(values)[is_below]).mean() < GENTLE * np.ptp(np.quantile(values, [0.25, 0.75])))


def _is_level(rows: np.ndarray, cycle: int) -> np.ndarray:
    """Whether each row goes on from where it was, as a price does. Each step's demand is new, and so is noisy."""
    size = mean_observed(np.abs(rows))
    step = _median_change(rows, 1)
    is_standing_order = (step == 0) & ~(rows % 1 > 0).any(axis=1) & (size < SMALL_COUNT)
    is_steady = (step < STEADY * size) & ~is_standing_order
    wanders = (step > 0) & (step < CALM * size) & (step < WANDERING * _median_change(rows, cycle))
    is_often_negative = (rows < 0).sum(axis=1) > OFTEN * (rows == rows).sum(axis=1)
    return is_steady | wanders | is_often_negative


def _median_change(rows: np.ndarray, lag: int) -> np.ndarray:
    """Without the changes from zero to zero, which are most of those of sparse demand. NaN if none is left."""
    newer = rows[:, lag:]
    older = rows[:, :-lag]
    changes = np.sort(np.where((newer == 0) & (older == 0), np.nan, np.abs(newer - older)), axis=1)
    return changes[np.arange(len(rows)), np.isfinite(changes).sum(axis=1) // 2]
