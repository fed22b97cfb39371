"""Forecasts from origins in the held-out stretch, beside what then happened."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....models.registry import BASELINE
from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ..adjustments.effects import Effects
from ..adjustments.normal import NormalPanel, history_needed, normalise
from ..forecaster.prediction import limits
from ..inputs import metrics
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema
from ..members.member import Member

Forecasts = dict[str, tuple[np.ndarray, float]]  # by name: W×H×C×(Q+1) quantiles and means, and the seconds they took
Runner = Callable[[dict[str, Member], NormalPanel, Schema, np.ndarray, np.ndarray], Forecasts]


@dataclass(frozen=True)
class Backtest:
    """P points, each one observed step of one target from one origin."""

    schema: Schema
    sample: Panel
    series: np.ndarray  # P, positions in the sample
    origin: np.ndarray
    step: np.ndarray  # from 1
    target: np.ndarray
    actual: np.ndarray
    scale: np.ndarray  # NaN where undefined
    root_scale: np.ndarray  # of squared errors
    floor: np.ndarray
    ceiling: np.ndarray
    forecasts: dict[str, np.ndarray]  # P×(Q+1) by member, the mean last, before the floor and ceiling
    cost: dict[str, float]  # seconds of one CPU per series, by member

    @classmethod
    def join(cls, folds: Sequence["Backtest"]) -> "Backtest":
        """Of backtests of one sample, the newest last."""
        newest = folds[-1]
        names = [each.name for each in fields(cls) if isinstance(getattr(newest, each.name), np.ndarray)]
        points: dict[str, Any] = {name: np.concatenate([getattr(fold, name) for fold in folds]) for name in names}
        forecasts = {name: np.concatenate([fold.forecasts[name] for fold in folds]) for name in newest.forecasts}
        return replace(newest, forecasts=forecasts, **points) if len(folds) > 1 else newest

    @cached_property
    def unit(self) -> np.ndarray:
        """P weights that put errors on one scale. Where no scale is defined at all, raw errors decide."""
        return np.nan_to_num(1 / self.scale) if np.isfinite(self.scale).any() else np.ones(len(self.scale))

    @property
    def offset(self) -> np.ndarray:
        """How many steps each point's origin lies before tonight's."""
        return self.sample.origin[self.series] - self.origin

    def bounded(self, forecast: np.ndarray, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.clip(forecast, self.floor[points, None], self.ceiling[points, None])

    def terms(self, forecast: np.ndarray) -> pd.DataFrame:
        return metrics.terms(
            actual=self.actual,
            forecast=self.bounded(forecast),
            scale=self.scale,
            root_scale=self.root_scale,
            levels=self.schema.levels,
            scored=self.schema.quantiles or [0.5],
            target=self.target,
        )


def forecast_members(
    members: dict[str, Member], panel: NormalPanel, schema: Schema, series: np.ndarray, origins: np.ndarray
) -> Forecasts:
    forecasts = {}
    for name, member in members.items():
        member.forecast(panel, schema, series[:1], origins[:1])  # imports are no part of the cost
        began = time.perf_counter()
        forecasts[name] = member.forecast(panel, schema, series, origins), time.perf_counter() - began
    return forecasts


def run_backtest(
    members: dict[str, Member],
    effects: Effects,
    sample: Panel,
    schema: Schema,
    config: ForecastConfig,
    offsets: Sequence[int],
    run: Runner = forecast_members,
) -> Backtest:
    """Every member forecasts every series of the sample from each offset before its origin.

    As on a real night, the baseline, which must be among them, stands in where a member has nothing to go on.
    """
    series = np.tile(np.arange(len(sample)), len(offsets))
    origins = sample.origin[series] - np.repeat(offsets, len(sample))
    # History is cleaned with hindsight, so each window is a series of its own that ends at its origin.
    needed = history_needed(schema, effects, max(RATE_STEPS, *(each.context_length for each in members.values())))
    windows = sample.tail(needed + offsets[0]).take(series)
    windows = windows.rewind(windows.origin - origins, len(schema.past)).tail(needed)
    normal = normalise(windows, schema, effects)
    timed = run(members, normal.panel, schema, np.arange(len(windows)), normal.local(origins))
    way_back = normal.way_back(np.arange(len(windows)), origins)
    forecasts = {name: way_back.apply(values) for name, (values, _) in timed.items()}

    actual = sample.gather(sample.targets, series, origins + 1, schema.horizon)
    length = members[BASELINE].context_length
    running = ~np.isnan(sample.gather(sample.targets, series, origins + 1 - length, length)).all(axis=1)
    scored = ~np.isnan(actual) & running[:, None]
    window, step, target = np.nonzero(scored)
    floor, ceiling = limits(np.concatenate([sample.negative_until(sample.origin - each) for each in offsets]), config)
    before, baseline = sample.rewind(offsets[0], 0), np.nan_to_num(forecasts[BASELINE])
    return Backtest(
        schema=schema,
        sample=sample,
        series=series[window],
        origin=origins[window],
        step=step + 1,
        target=target,
        actual=actual[scored],
        scale=metrics.error_scale(before, schema.season)[series[window], target],
        root_scale=metrics.error_scale(before, schema.season, power=2)[series[window], target],
        floor=floor[window, target],
        ceiling=ceiling[window, target],
        forecasts={name: np.where(np.isfinite(each), each, baseline)[scored] for name, each in forecasts.items()},
        cost={name: seconds / len(series) for name, (_, seconds) in timed.items()},
    )
