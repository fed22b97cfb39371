"""The columns of `data.compare`, scored beside the members."""

from dataclasses import replace

import numpy as np

from ...core.data_config import DataConfig
from ...core.panel import COMPARE, Panel
from ..forecaster.trained import FORECASTER
from ..inputs.metrics import for_json
from .backtest import Backtest
from .challenger import Challenger


def compared_at(
    sample: Panel, data: DataConfig, *, series: np.ndarray, at: np.ndarray, target: np.ndarray
) -> dict[str, np.ndarray]:
    """Each compared column's values at P points. NaN where it is blank, and for the targets that it is not about."""
    if not data.compare:
        return {}
    values = sample.gather(sample.carried[COMPARE], series, at, 1)[:, 0]
    return {
        name: np.where(target == data.targets.index(data.target_compared(name)), column, np.nan)
        for name, column in zip(data.compare, values.T, strict=True)
    }


def with_compared(challenger: Challenger) -> Challenger:
    """With the backtest and the scores of each compared column that has a value there.

    A column that lacks some points is not to be set against scores on all, so the forecaster gets a row on its points.
    """
    whole = challenger.backtest
    at = whole.origin + whole.step
    columns = compared_at(whole.sample, challenger.setup.config.data, series=whole.series, at=at, target=whole.target)
    added: dict[str, Backtest] = {}
    for column, values in columns.items():
        is_given = ~np.isnan(values)
        if not is_given.any():
            continue
        name = f"column {column}" if column in challenger.backtests else column
        shared = whole.where(is_given)
        added[name] = _of_values(shared, name, values[is_given])
        if not is_given.all():
            beside = f"{FORECASTER} beside {name}"
            added[beside] = replace(shared, forecasts={beside: shared.forecasts[FORECASTER]})
    scorecard = challenger.forecaster.scorecard
    rows = {name: for_json(backtest.scores(name).iloc[0]) for name, backtest in added.items()}
    forecaster = replace(challenger.forecaster, scorecard=replace(scorecard, models=scorecard.models | rows))
    return replace(challenger, forecaster=forecaster, backtests=challenger.backtests | added)


def _of_values(backtest: Backtest, name: str, values: np.ndarray) -> Backtest:
    """They stand as the median and as the mean, with no other quantile, and no bound of ours improves them."""
    forecast = np.full((len(values), len(backtest.schema.levels) + 1), np.nan)
    forecast[:, [backtest.schema.place(0.5), -1]] = values[:, None]
    unbounded = np.full(len(values), np.inf)
    return replace(backtest, forecasts={name: forecast}, floor=-unbounded, ceiling=unbounded)
