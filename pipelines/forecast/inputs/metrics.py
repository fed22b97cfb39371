"""Scores, kept as sums and counts so that how the points were split up cannot change them."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
import pandas as pd

from ...core.panel import Panel

METRICS = ("wape", "mase", "sql", "mae", "rmse", "smape", "bias", "coverage", "rmsse", "total_bias")
SCALED = ["mase", "sql", "rmsse"]
WEIGHED = [*SCALED, "smape", "coverage"]  # the scores without a unit, in which a series counts by its importance
FAR = 1.5  # widths of the interval, beyond its edge
FAR_OFF = FAR + 0.5  # the same, from its middle
LEAP = 3  # times the edge of an interval


def error_scale(panel: Panel, season: int, power: int = 1) -> np.ndarray:
    """S×C mean absolute change over a season, or over a step where the history is shorter. NaN where it is 0.

    With a `power` of 2, the root of the mean squared change.
    """
    scale = np.full(panel.was_negative.shape, np.nan)
    place = panel.steps() - np.repeat(panel.start, panel.lengths)
    for lag in dict.fromkeys([season, 1]):
        change = np.full(panel.targets.shape, np.nan)
        change[lag:] = np.abs(panel.targets[lag:] - panel.targets[:-lag]) ** power
        change[place < lag] = np.nan
        with np.errstate(invalid="ignore"):
            mean = panel.sum_by_series(np.nan_to_num(change)) / panel.sum_by_series(~np.isnan(change))
        scale = np.where(scale > 0, scale, mean)
        if (scale > 0).all():
            break
    return np.where(scale > 0, scale, np.nan) ** (1 / power)


def beyond(actual: np.ndarray, lower: np.ndarray, upper: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """How far each value lies outside its interval, in widths of it, or in its series' `scale` if that is more."""
    return np.maximum(lower - actual, actual - upper) / np.fmax(upper - lower, scale)


def has_other_unit(actual: np.ndarray, lower: np.ndarray, upper: np.ndarray, occasion: np.ndarray) -> np.ndarray:
    """P: whether most series are many times above or below their intervals on the point's `occasion`.

    An occasion is one step of one target from one origin. Such misses say nothing of how wide an interval should be.
    """
    can_tell = (lower > 0) & (actual > 0)
    has_leapt = can_tell & ((actual > LEAP * upper) | (actual < lower / LEAP))
    _, places = np.unique(occasion, return_inverse=True)
    return (2 * np.bincount(places, has_leapt) > np.bincount(places, can_tell))[places]


def pinball(*, actual: np.ndarray, forecast: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Twice the pinball loss, averaged over the last axis of `forecast`: at the median alone, the absolute error."""
    miss = actual[..., None] - forecast
    return 2 * (miss * (levels - (miss < 0))).mean(axis=-1)


def nearest(*, actual: np.ndarray, bound: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    """What an error is measured from. Where only a lower `bound` is known, a forecast above it is no error."""
    return np.where(np.isnan(bound), actual, np.maximum(bound, forecast))


def typical_size(actual: np.ndarray, target: np.ndarray) -> np.ndarray:
    """P means of the absolute `actual` values of each point's target, or NaN for 0.

    Errors are divided by these before they are pooled as a percentage, so that the targets' units do not matter.
    """
    size = np.bincount(target, np.abs(actual))[target] / np.bincount(target)[target]
    return np.where(size > 0, size, np.nan)


def terms(
    *,
    actual: np.ndarray,
    forecast: np.ndarray,
    scale: np.ndarray,
    root_scale: np.ndarray,
    levels: Sequence[float],
    scored: Sequence[float],
    bound: np.ndarray | None = None,
    target: np.ndarray | None = None,
    weight: np.ndarray | float = 1.0,
    weight_per_unit: np.ndarray | float = 1.0,
) -> pd.DataFrame:
    """What each of P points adds to the sums.

    `forecast` is P×(Q+1): the quantiles at `levels`, and the mean. The quantile loss is over `scored`.
    `target` numbers each point's target, if there are several. The two weights are those of `Importance`.
    Where a point has a `bound`, its `actual` is an estimate of demand. Only bias and coverage are measured from that,
    as they could not be right on average otherwise.
    """
    bound = np.full(len(actual), np.nan) if bound is None else bound
    lower, median, upper = (forecast[:, levels.index(level)] for level in (0.1, 0.5, 0.9))
    mean = forecast[:, -1]
    for_median = nearest(actual=actual, bound=bound, forecast=median)
    error = median - for_median
    chosen = forecast[:, [levels.index(round(level, 9)) for level in scored]]
    chosen = np.fmin(chosen, bound[:, None])  # a quantile above a bound loses as little as one on it
    size = np.abs(for_median) + np.abs(median)
    typical = typical_size(actual, np.zeros(len(actual), int) if target is None else target)
    table = pd.DataFrame(
        {
            "points": np.ones(len(actual), np.int64),
            "scaled_points": ~np.isnan(scale),
            "weight": weight,
            "scaled_weight": weight * ~np.isnan(scale),
            "wape": weight_per_unit * np.abs(error) / typical,
            "relative_total": weight_per_unit * np.abs(actual) / typical,
            "mase": np.abs(error) / scale,
            "sql": pinball(actual=np.fmin(actual, bound), forecast=chosen, levels=np.array(scored)) / scale,
            "mae": np.abs(error),
            "rmse": error**2,
            "smape": 200 * np.abs(error) / np.where(size > 0, size, 1),
            "bias": median - actual,
            "coverage": (lower <= actual) & (actual <= upper),
            "rmsse": ((mean - nearest(actual=actual, bound=bound, forecast=mean)) / root_scale) ** 2,
            "total_bias": mean - actual,
            "total": np.abs(actual),
        }
    )
    table[WEIGHED] = table[WEIGHED].mul(table["weight"], axis=0)
    return table


def scores(point_terms: pd.DataFrame, by: np.ndarray | list[np.ndarray] | None = None) -> pd.DataFrame:
    """The metrics of each group. Points whose scale is undefined are left out of scaled errors, and counted."""
    sums = (point_terms.sum().to_frame().T if by is None else point_terms.groupby(by).sum()).astype(float)
    table = sums[list(METRICS)].div(sums["points"], axis=0)
    table[WEIGHED] = sums[WEIGHED].div(sums["weight"].where(lambda total: total > 0), axis=0)
    table[SCALED] = sums[SCALED].div(sums["scaled_weight"].where(lambda total: total > 0), axis=0)
    table[["rmse", "rmsse"]] **= 0.5
    table["wape"] = sums["wape"] / sums["relative_total"].where(lambda total: total > 0)
    table["total_bias"] = sums["total_bias"] / sums["total"].where(lambda total: total > 0)
    return table.assign(
        points=sums["points"].astype(int), unscaled_points=(sums["points"] - sums["scaled_points"]).astype(int)
    )


def for_json(values: "pd.Series | dict[str, float]") -> dict[str, float | None]:
    """As JSON can hold them: None in place of NaN."""
    return {str(name): float(value) if np.isfinite(value) else None for name, value in values.items()}


def sum_scores(*, actual: np.ndarray, mean: np.ndarray) -> dict[str, float | None]:
    """Scores that compare across levels of totals: errors of the mean as shares of what happened."""
    size = np.abs(actual).sum() or np.nan
    return for_json({"relative_error": np.abs(mean - actual).sum() / size, "total_bias": (mean - actual).sum() / size})


def normal_scores(levels: Sequence[float]) -> np.ndarray:
    return np.array([NormalDist().inv_cdf(level) for level in levels])
