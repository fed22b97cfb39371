"""The figures that the list sorts by."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ..core.panel import Panel
from ..forecast.inputs.config import VOLUME, ForecastConfig
from .entries import Entries


@dataclass(frozen=True)
class Figures:
    """E×C each, with NaN where there is nothing to tell."""

    size: np.ndarray  # the mean that is forecast, on average over the horizon
    change: np.ndarray  # of the mean since the run before, as a share, over the steps that both forecast
    error: np.ndarray  # of earlier runs' medians, as a share of what happened
    harm: np.ndarray  # that error, times how much the series counts by the config's `importance`

    @classmethod
    def blank(cls, entries: Entries) -> "Figures":
        return cls(*np.full((4, *entries.status.shape), np.nan, np.float32))

    def fill(self, entries: Entries, forecasts: pa.Table, actuals: Panel | None, config: ForecastConfig) -> None:
        """For the entries of one bucket of forecasts."""
        entry = entries.places(forecasts["key"].to_numpy())
        forecasts, entry = forecasts.filter(entry >= 0), entry[entry >= 0]
        key, run, target, at = (forecasts[name].to_numpy() for name in ("key", "run", "target", "at"))
        median = forecasts["forecast"].to_numpy()
        mean = forecasts["mean"].to_numpy() if "mean" in forecasts.column_names else median
        mean = median if np.isnan(mean[run <= 1]).any() else mean  # a run of format 1 has no mean
        cells, cell = np.unique(entry * self.size.shape[1] + target, return_inverse=True)

        def ratio(into: np.ndarray, rows: np.ndarray, above: np.ndarray, below: np.ndarray) -> None:
            """For each entry and target, the sum of `above` over the sum of `below`."""
            tops, bottoms, counts = (np.bincount(cell[rows], each, len(cells)) for each in (above, below, None))
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                into.flat[cells] = np.where((tops == 0) & (counts > 0), 0, tops / bottoms)

        now, before = np.flatnonzero(run == 0), np.flatnonzero(run == 1)
        ratio(self.size, now, mean[now], np.ones(len(now)))
        point = at * len(cells) + cell
        _, ours, theirs = np.intersect1d(point[now], point[before], assume_unique=True, return_indices=True)
        now, before = now[ours], before[theirs]
        ratio(self.change, now, mean[now] - mean[before], np.abs(mean[before]))
        if actuals is not None and len(actuals):
            rows = np.flatnonzero(run > 0)
            series = np.searchsorted(actuals.key, key[rows]).clip(max=len(actuals) - 1)
            actual = actuals.gather(actuals.targets, series, at[rows], 1)[np.arange(len(rows)), 0, target[rows]]
            known = (actuals.key[series] == key[rows]) & ~np.isnan(actual)
            misses = np.abs(median[rows] - actual)[known]
            sizes = np.abs(actual[known])
            ratio(self.error, rows[known], misses, sizes)
            if config.importance == VOLUME:
                ratio(self.harm, rows[known], misses, np.ones(len(misses)))
            elif config.importance is None:
                ratio(self.harm, rows[known], misses, sizes)
            elif actuals.static.size:  # a total has no static values
                stated = actuals.static[series[known], config.data.static.index(config.importance)]
                ratio(self.harm, rows[known], stated * misses, sizes)
