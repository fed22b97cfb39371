"""Rows that fall on the same step of the same series, merged in a way that does not depend on their order."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from ..core.data_config import DataConfig


@dataclass(frozen=True)
class Merged:
    """Axes: K cells that had several rows, V value columns."""

    cells: np.ndarray  # K
    values: np.ndarray  # K×V
    equal: np.ndarray  # K, rows that repeated another
    conflicts: np.ndarray  # K×V, values beyond the first where they differed or were summed
    rows: np.ndarray  # K, how many were merged


def merge_rows(
    cells: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
    data: DataConfig,
    names: Sequence[str],
    categorical: Collection[str],
) -> Merged:
    """`names` are those of the columns of `values`. A compared forecast is merged as the targets are."""
    order = np.lexsort((*values.T, times, cells))
    cells, times, values = cells[order], times[order], values[order]
    same = (values[1:] == values[:-1]) | (np.isnan(values[1:]) & np.isnan(values[:-1]))
    repeats = np.r_[False, same.all(axis=1) & (cells[1:] == cells[:-1]) & (times[1:] == times[:-1])]
    starts = np.flatnonzero(np.r_[True, cells[1:] != cells[:-1]])
    repeats &= not data.sums_rows  # two equal events are two sales
    values[repeats] = np.nan

    filled = ~np.isnan(values)
    counts = np.add.reduceat(filled, starts, dtype=np.int64)
    least, most = np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)
    total = np.where(counts > 0, np.add.reduceat(np.where(filled, values, 0), starts), np.nan)
    latest = np.maximum.reduceat(np.where(filled, np.arange(len(values))[:, None], 0), starts)
    last = np.where(counts > 0, np.take_along_axis(values, latest, axis=0), np.nan)
    mean = np.where(least == most, least, total / np.maximum(counts, 1))
    agreed = np.where(least == most, least, np.nan)

    rules = {None: agreed, "error": agreed, "mean": mean, "sum": total, "min": least, "max": most, "last": last}
    merged = mean.copy()
    for column, name in enumerate(names):
        if name in data.targets or name in data.compare:
            merged[:, column] = rules[data.aggregate or data.duplicates][:, column]
        elif name == data.stockout:  # if one part is a lower bound, so is the whole
            merged[:, column] = most[:, column]
        elif name in categorical:
            merged[:, column] = last[:, column]
        if name in data.compare and data.aggregate == "sum":  # a forecast of some of a bin's times is none of the bin
            merged[_misses_a_time(filled[:, column], cells, times, starts), column] = np.nan
    equal = np.add.reduceat(repeats, starts, dtype=np.int64)
    conflicts = np.where((least < most) | data.sums_rows, np.maximum(counts - 1, 0), 0)
    return Merged(cells[starts], merged, equal, conflicts, np.diff(np.r_[starts, len(cells)]))


def _misses_a_time(filled: np.ndarray, cells: np.ndarray, times: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """For each cell, whether one of its times has no row that is filled."""
    firsts = np.flatnonzero(np.r_[True, (cells[1:] != cells[:-1]) | (times[1:] != times[:-1])])
    return np.logical_or.reduceat(~np.logical_or.reduceat(filled, firsts), np.searchsorted(firsts, starts))
