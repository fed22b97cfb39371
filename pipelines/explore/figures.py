"""The figures that the list sorts by."""

from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.panel import Panel
from ..forecast.inputs.config import VOLUME, ForecastConfig
from .entries import Entries


@dataclass(frozen=True)
class Figures:
    """E×C each, with NaN where there is nothing to tell."""

    size: np.ndarray  # the mean that is forecast, on average over the horizon
    change: np.ndarray  # rises plus falls of the mean since the run before, as a share, over the steps of both
    net_change: np.ndarray  # rises less falls
    error: np.ndarray  # of earlier runs, as a share of what happened
    harm: np.ndarray  # that error, times how much the series counts by the config's `importance`
    skipped: np.ndarray  # how many parts of a total have no forecast

    @classmethod
    def blank(cls, entries: Entries) -> "Figures":
        return cls(*np.full((len(fields(cls)), *entries.status.shape), np.nan, np.float32))

    def fill(self, entries: Entries, forecasts: pa.Table) -> None:
        """All but the errors, for the entries of one bucket of forecasts."""
        forecasts, cell = _with_cells(entries, forecasts)
        run, at, median = (forecasts[name].to_numpy() for name in ("run", "at", "forecast"))
        mean = forecasts["mean"].to_numpy() if "mean" in forecasts.column_names else median
        mean = median if np.isnan(mean[run <= 1]).any() else mean  # a run of format 1 has no mean
        now = np.flatnonzero(run == 0)
        before = np.flatnonzero(run == 1)
        _set_ratios(self.size, cell[now], mean[now], np.ones(len(now)))
        if "skipped" in forecasts.column_names:
            self.skipped.flat[cell[now]] = forecasts["skipped"].to_numpy()[now]

        point = at * self.size.size + cell
        _, ours, theirs = np.intersect1d(point[now], point[before], assume_unique=True, return_indices=True)
        earlier = mean[before[theirs]]
        moves = mean[now[ours]] - earlier
        _set_ratios(self.change, cell[now[ours]], np.abs(moves), np.abs(earlier))
        _set_ratios(self.net_change, cell[now[ours]], moves, np.abs(earlier))

    def fill_errors(self, entries: Entries, compared: pa.Table, config: ForecastConfig) -> None:
        """`compared` has a `forecast` and its `actual` in each row, and perhaps the series' stated `importance`."""
        compared, cell = _with_cells(entries, compared)
        actual = compared["actual"].to_numpy()
        misses = np.abs(compared["forecast"].to_numpy() - actual)
        _set_ratios(self.error, cell, misses, np.abs(actual))
        if config.importance == VOLUME:
            _set_ratios(self.harm, cell, misses, np.ones(len(misses)))
        else:
            stated = compared["importance"].to_numpy() if "importance" in compared.column_names else 1
            _set_ratios(self.harm, cell, stated * misses, np.abs(actual))


def with_actuals(forecasts: pa.Table, panel: Panel, config: ForecastConfig) -> pa.Table:
    """The earlier runs' forecasts for which the panel has an `actual`, with the place of its `series` there."""
    earlier = forecasts.filter(pc.greater(forecasts["run"], 0))
    key, target, at = (earlier[name].to_numpy() for name in ("key", "target", "at"))
    series = np.searchsorted(panel.key, key).clip(max=len(panel) - 1)
    actual = panel.gather(panel.targets, series, at, 1)[np.arange(len(at)), 0, target]
    compared = earlier.append_column("series", [series]).append_column("actual", [actual])
    if config.importance not in (None, VOLUME):
        stated = panel.static[series, config.data.static.index(config.importance)]
        compared = compared.append_column("importance", [stated])
    return compared.filter((panel.key[series] == key) & ~np.isnan(actual))


def _with_cells(entries: Entries, rows: pa.Table) -> tuple[pa.Table, np.ndarray]:
    """The rows of the latest run's entries, and the place of each in a flat E×C array."""
    entry = entries.places(rows["key"].to_numpy())
    cell = entry * entries.status.shape[1] + rows["target"].to_numpy()
    return rows.filter(entry >= 0), cell[entry >= 0]


def _set_ratios(into: np.ndarray, cell: np.ndarray, above: np.ndarray, below: np.ndarray) -> None:
    """In each cell that has rows, the sum of `above` over the sum of `below`."""
    cells, group = np.unique(cell, return_inverse=True)
    tops = np.bincount(group, above)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        into.flat[cells] = np.where(tops == 0, 0, tops / np.bincount(group, below))
