"""Arithmetic along axis 1 of arrays in which NaN is a missing value."""

import numpy as np


def fill_forward(values: np.ndarray) -> np.ndarray:
    """Each gap takes the value before it; leading gaps stay."""
    places = np.arange(values.shape[1], dtype=np.int32).reshape(-1, *[1] * (values.ndim - 2))
    latest = np.maximum.accumulate(np.where(np.isnan(values), 0, places), axis=1)
    return np.take_along_axis(values, latest, axis=1)


def mean_observed(values: np.ndarray) -> np.ndarray:
    """NaN where nothing was observed, without numpy's warning."""
    observed = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return np.where(observed, values, 0).sum(axis=1) / observed.sum(axis=1)


def in_cycles(values: np.ndarray, season: int) -> np.ndarray:
    """B×L as B×cycles×season, with gaps in front so that the last cycle ends where the values end."""
    padded = np.pad(values, ((0, 0), (-values.shape[1] % season, 0)), constant_values=np.nan)
    return padded.reshape(len(values), -1, season)
