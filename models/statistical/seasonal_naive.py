"""The baseline and the fallback: each step repeats the latest value seen at its place in the season.

A statistical method maps a B×L context (NaN where missing, at least one value per row), the seasonal lags and the
horizon to a B×H forecast and the B×H size of its typical error.
"""

from collections.abc import Sequence

import numpy as np

from ..gaps import fill_forward, in_cycles, mean_observed


def seasonal_naive(context: np.ndarray, seasons: Sequence[int], horizon: int) -> tuple[np.ndarray, np.ndarray]:
    season, steps = seasons[0], np.arange(horizon)
    last_cycle = fill_forward(in_cycles(context, season))[:, -1]
    forecast = last_cycle[:, steps % season]
    forecast = np.where(np.isnan(forecast), fill_forward(context)[:, -1:], forecast)

    seasonal = mean_observed(np.abs(context[:, season:] - context[:, :-season]))[:, None] * np.sqrt(1 + steps // season)
    stepwise = mean_observed(np.abs(np.diff(context)))[:, None] * np.sqrt(1 + steps)
    return forecast, np.nan_to_num(np.where(np.isnan(seasonal), stepwise, seasonal))
