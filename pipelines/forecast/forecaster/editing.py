"""A planner's edits, put into the system's forecast.

A total's parts may lie in any block, so it takes three steps: each block makes its `Claims`, `settle` turns all of them
into `Changes`, and each block applies those. A *cell* is one step of one target of one series.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from ....models.arrays import ParallelArrays
from ...core.panel import Panel
from ..inputs.config import ForecastConfig
from ..inputs.edits import Edits
from ..inputs.quantities import may_be_negative
from ..inputs.selling import selling_shares, with_inherited
from ..inputs.side_table import equal_pairs
from ..inputs.status import SKIPPED
from ..inputs.subtotals import is_subtotal
from .dependence import gamma_quantiles
from .prediction import Prediction, limits
from .sums import SERIES, grouping_name
from .trained import TrainedForecaster

STEADY = 0.5  # the deviation over the mean, up to which a forecast's spread grows in step with its mean
ROUNDING = 1e-9  # of a mean


@dataclass(frozen=True)
class Claims(ParallelArrays):
    """Each edit's cells. A cell is here once for each edit that covers it."""

    row: np.ndarray  # of the edits
    key: np.ndarray
    step: np.ndarray  # from 0
    target: np.ndarray
    mean: np.ndarray  # the system's
    sizes: np.ndarray  # ·×3, by which it shares in a change: the first in which any part of the total is not 0
    floor: np.ndarray
    ceiling: np.ndarray

    @classmethod
    def of(
        cls, edits: Edits, panel: Panel, prediction: Prediction, forecaster: TrainedForecaster, config: ForecastConfig
    ) -> "Claims":
        row, series = edits.selection.pairs(panel)
        step = edits.steps[row] - panel.origin[series] - 1
        is_alone = edits.selection.counts[row] == 1
        is_due = (step >= 0) & (step < config.horizon) & (is_alone | ~is_subtotal(panel)[series])
        pair, target = np.nonzero(
            is_due[:, None] & ~np.isnan(edits.means[row]) & (prediction.status[series] != SKIPPED)
        )
        series = series[pair]
        step = step[pair]
        means = prediction.values[..., -1]
        selling = selling_shares(with_inherited(panel, forecaster.schema.season), config.horizon)
        sells = is_alone[pair] | (selling[series, step] > 0)
        usual = np.abs(means).mean(axis=1)[series, target]
        sizes = np.column_stack([np.abs(means[series, step, target]), usual * sells, sells])
        bounds = limits(may_be_negative(panel, forecaster.schema), config)
        floor, ceiling = (each[series, target] for each in bounds)
        return cls(row[pair], panel.key[series], step, target, means[series, step, target], sizes, floor, ceiling)


@dataclass(frozen=True)
class Changes:
    """The edited cells, each once, with the narrowest edit that covers it and its new mean."""

    cells: Claims
    numbers: np.ndarray  # R, and so on for each of the edits
    reasons: pa.Array
    groupings: pa.Array
    warnings: list[str]

    def in_panel(self, panel: Panel) -> tuple[np.ndarray, Claims]:
        """The cells of these series in the order of their forecast's rows, and the series of each."""
        series, places = equal_pairs(panel.key, self.cells.key)
        return series, self.cells.where(places)

    def applied(self, panel: Panel, system: Prediction, forecaster: TrainedForecaster) -> Prediction:
        series, cells = self.in_panel(panel)
        if not len(series):
            return system
        schema = forecaster.schema
        edited, place = np.unique(series, return_inverse=True)
        values = np.where((system.status != SKIPPED)[edited, None, :, None], system.values[edited], 0)
        lines = forecaster.sums.dependence.lines(values, panel.take(edited), schema)
        line = place * len(schema.targets) + cells.target
        # A step that was forecast at nothing has no shape to keep, so the series' average step stands in.
        is_amount = cells.floor >= 0
        is_shapeless = is_amount & (lines.values[line, cells.step, -1] == 0)
        before = np.where(is_shapeless[:, None], lines.values.mean(axis=1)[line], lines.values[line, cells.step])
        deviation = np.where(is_shapeless, lines.deviation.mean(axis=1)[line], lines.deviation[line, cells.step])
        quantiles = _moved(before, deviation[:, None], cells.mean[:, None], is_amount[:, None], schema.levels)
        quantiles = quantiles.clip(np.minimum(cells.floor, cells.mean)[:, None], cells.ceiling[:, None])
        published = system.values.copy()
        published[series, cells.step, cells.target] = np.column_stack([quantiles, cells.mean])
        return replace(system, values=published)


def settle(edits: Edits, parts: Sequence[Claims]) -> Changes:
    """Narrow edits come first. A wider one keeps what they have set, and shares the rest among its other parts."""
    selection = edits.selection
    claims = Claims.join(parts)
    patterns, firsts, pattern = np.unique(selection.is_named, axis=0, return_index=True, return_inverse=True)
    pattern = pattern.ravel()
    # Edits of one rank name different series, or else are copies.
    rank = (selection.precedence * len(patterns) + pattern)[claims.row]
    order = np.lexsort([claims.row, rank, claims.step, claims.target, claims.key])
    claims = claims.where(order)
    rank = rank[order]
    is_first = np.ones(len(order), bool)
    is_first[1:] = (np.diff(claims.key) != 0) | (np.diff(claims.target) != 0) | (np.diff(claims.step) != 0)
    cell = is_first.cumsum() - 1
    edit = claims.row * edits.means.shape[1] + claims.target
    wanted = np.nan_to_num(edits.means).ravel()
    means = claims.mean[is_first]
    for each in np.unique(rank[is_first]):
        free = np.flatnonzero((rank == each) & is_first)
        fixed = np.flatnonzero((rank == each) & ~is_first)
        rest = wanted - np.bincount(edit[fixed], means[cell[fixed]], len(wanted))
        means[cell[free]] = _shared_out(rest, edit[free], claims.where(free))

    found = np.bincount(edit, means[cell], len(wanted))
    size = np.bincount(edit, np.abs(means[cell]), len(wanted))
    is_unmet = (np.abs(found - wanted) > ROUNDING * size).reshape(edits.means.shape).any(axis=1)
    is_unmet &= edits.is_due | np.isin(np.arange(len(is_unmet)), claims.row)
    cause = (
        "Each is published as nearly as it can be. Look for `bounds`, series that are skipped or do not sell then, "
        "and other edits of the same series."
    )
    names = [edits.columns_of(row) for row in firsts]
    is_series = [set(selection.data.id) <= set(columns) for columns in names]
    groupings = [SERIES if is_own else grouping_name(each) for each, is_own in zip(names, is_series, strict=True)]
    return Changes(
        cells=replace(claims.where(is_first), mean=means),
        numbers=edits.numbers,
        reasons=edits.reasons,
        groupings=pa.array(groupings, pa.string()).take(pattern),
        warnings=[edits.table.complaint(is_unmet, "cannot be met", cause)] if is_unmet.any() else [],
    )


def _shared_out(wanted: np.ndarray, edit: np.ndarray, parts: Claims) -> np.ndarray:
    """New means that add up to what is wanted of each `edit`. What a bound keeps from one part goes to the others."""

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(edit, values, len(wanted))[edit]

    means = parts.mean
    is_free = parts.sizes.any(axis=1)
    while is_free.any():
        size = np.zeros(len(means))
        for sizes in parts.sizes.T[::-1] * is_free:
            size = np.where(summed(sizes) > 0, sizes, size)
        share = np.divide(size, summed(size), out=np.zeros(len(size)), where=size > 0)
        moved = means - share * summed(means) + share * wanted[edit]
        moved[np.abs(moved) < ROUNDING * np.abs(means)] = 0
        means = np.where(size > 0, moved.clip(parts.floor, parts.ceiling), means)
        is_free &= (means == moved) & (summed(means != moved) > 0)
    return means


def _moved(
    values: np.ndarray, deviation: np.ndarray, mean: np.ndarray, is_amount: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """The quantiles of ·×(Q+1) `values` whose mean moves to this one. An amount's are scaled, and others shifted.

    But an item that mostly sells nothing does not do so at a hundred times its mean. So a vague forecast grows as a sum
    of so many independent ones would, and not far beyond a steady one.
    """
    quantiles = values[:, :-1]
    before = values[:, -1:]
    scales = is_amount & (before > 0)
    ratio = np.divide(mean, before, out=np.ones(mean.shape), where=scales)
    scaled = ratio * deviation
    steady = np.minimum(scaled, STEADY * np.abs(mean))
    spread = (np.sqrt(ratio) * deviation).clip(steady, np.minimum(scaled, steady + 2 * deviation))
    left = np.divide(spread, scaled, out=np.ones(mean.shape), where=scaled > 0) ** 2  # of the shape that it had
    shaped = gamma_quantiles(mean, spread, scales, levels)
    shaped += left * (ratio * quantiles - gamma_quantiles(mean, scaled, scales, levels))
    return np.where(scales, np.sort(shaped, axis=1), quantiles + mean - before)
