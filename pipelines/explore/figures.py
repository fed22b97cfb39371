"""The figures that the list sorts by."""

from dataclasses import dataclass, fields

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..forecast.inputs.config import VOLUME, ForecastConfig
from .entries import Entries
from .misses import COMPARED, SYSTEM


@dataclass(frozen=True)
class Figures:
    """E×C each, with NaN where there is nothing to tell. Changes and errors are the system's, as in the report."""

    size: np.ndarray  # the mean that is forecast, on average over the horizon
    change: np.ndarray  # rises plus falls of the mean since the run before, as a share, over the steps of both
    net_change: np.ndarray  # rises less falls
    harm: np.ndarray  # the error, times how much the series counts by the config's `importance`
    skipped: np.ndarray  # how many parts of a total have no forecast
    edited: np.ndarray  # how many steps of the horizon edits have moved
    errors: np.ndarray  # scores×E×C: the misses of earlier runs, as a share of what happened

    @classmethod
    def blank(cls, entries: Entries, config: ForecastConfig) -> "Figures":
        shape = entries.status.shape
        shapes = {each.name: shape for each in fields(cls)}
        shapes["errors"] = COMPARED + 2 * len(config.data.compare), *shape
        return cls(**{name: np.full(each, np.nan, np.float32) for name, each in shapes.items()})

    @property
    def error(self) -> np.ndarray:
        return self.errors[SYSTEM]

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
        if "system" in forecasts.column_names:
            system = pc.coalesce(forecasts["system"], pa.array(mean)).to_numpy()
            cells, counts = np.unique(cell[now][is_edited(mean[now], system[now])], return_counts=True)
            self.edited.flat[cells] = counts
            mean = system

        point = at * self.size.size + cell
        _, ours, theirs = np.intersect1d(point[now], point[before], assume_unique=True, return_indices=True)
        earlier = mean[before[theirs]]
        moves = mean[now[ours]] - earlier
        _set_ratios(self.change, cell[now[ours]], np.abs(moves), np.abs(earlier))
        _set_ratios(self.net_change, cell[now[ours]], moves, np.abs(earlier))

    def fill_errors(self, entries: Entries, misses: pa.Table, config: ForecastConfig) -> None:
        misses, cell = _with_cells(entries, misses)
        score = misses["score"].to_numpy()
        miss = np.abs(misses["miss"].to_numpy())
        actual = np.abs(misses["actual"].to_numpy())
        _set_ratios(self.errors, score * self.size.size + cell, miss, actual)
        own = score == SYSTEM
        if config.importance == VOLUME:
            _set_ratios(self.harm, cell[own], miss[own], np.ones(own.sum()))
        else:
            stated = misses["importance"].to_numpy() if "importance" in misses.column_names else 1
            _set_ratios(self.harm, cell[own], (stated * miss)[own], actual[own])


def is_edited(mean: np.ndarray, system: np.ndarray) -> np.ndarray:
    """A total's two means are summed apart, and so may differ by rounding."""
    return ~np.isclose(mean, system, rtol=1e-9, atol=0, equal_nan=True)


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
