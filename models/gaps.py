"""Arithmetic along axis 1 of arrays in which NaN is a missing value."""

import numpy as np


def fill_forward(values: np.ndarray) -> np.ndarray:
    """Each gap takes the value before it; leading gaps stay. With no gap, the result is `values` itself."""
    if not (gaps := np.isnan(values)).any():
        return values
    places = np.arange(values.shape[1], dtype=np.int32).reshape(-1, *[1] * (values.ndim - 2))
    latest = np.maximum.accumulate(np.where(gaps, 0, places), axis=1)
    return np.take_along_axis(values, latest, axis=1)


def mean_observed(values: np.ndarray) -> np.ndarray:
    """NaN where nothing was observed, without numpy's warning."""
    observed = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        if observed.all():
            return values.sum(axis=1) / values.shape[1]
        return np.where(observed, values, 0).sum(axis=1) / observed.sum(axis=1)


def in_cycles(values: np.ndarray, season: int) -> np.ndarray:
    """B×L as B×cycles×season, with gaps in front so that the last cycle ends where the values end."""
    missing = -values.shape[1] % season
    padded = np.pad(values, ((0, 0), (missing, 0)), constant_values=np.nan) if missing else values
    return padded.reshape(len(values), -1, season)


def fill_seasonally(values: np.ndarray, season: int) -> np.ndarray:
    """Each gap in B×L×C takes the value of a season before, or else the last one; leading gaps stay."""
    series, length, targets = values.shape
    rows = values.transpose(0, 2, 1).reshape(-1, length)
    gappy = np.flatnonzero((np.isnan(rows[:, 1:]) > np.isnan(rows[:, :-1])).any(axis=1))
    if not len(gappy):
        return values
    by_season = fill_forward(in_cycles(rows[gappy], season)).reshape(len(gappy), -1)[:, -length:]
    rows = rows.copy()
    rows[gappy] = fill_forward(by_season)
    return rows.reshape(series, targets, length).transpose(0, 2, 1)
