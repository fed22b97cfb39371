"""Forecasts from origins in the held-out stretch, beside what then happened."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ....models.registry import BASELINE
from ...core.panel import Panel
from .. import metrics
from ..members.member import Member
from ..schema import Schema

Forecasts = dict[str, tuple[np.ndarray, float]]  # by name: W×H×C×Q quantiles, and the seconds they took
Runner = Callable[[dict[str, Member], Panel, Schema, np.ndarray, np.ndarray], Forecasts]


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
    floor: np.ndarray  # 0 for a series never negative by then, else -inf
    forecasts: dict[str, np.ndarray]  # P×Q by member, before the floor
    cost: dict[str, float]  # seconds of one CPU per series, by member

    @cached_property
    def unit(self) -> np.ndarray:
        """P weights that put errors on one scale. Where no scale is defined at all, raw errors decide."""
        return np.nan_to_num(1 / self.scale) if np.isfinite(self.scale).any() else np.ones(len(self.scale))

    @property
    def offset(self) -> np.ndarray:
        """How many steps each point's origin lies before tonight's."""
        return self.sample.origin[self.series] - self.origin

    def floored(self, forecast: np.ndarray) -> np.ndarray:
        return np.maximum(forecast, self.floor[:, None])

    def terms(self, forecast: np.ndarray) -> pd.DataFrame:
        return metrics.terms(
            actual=self.actual,
            forecast=self.floored(forecast),
            scale=self.scale,
            levels=self.schema.levels,
            scored=self.schema.quantiles or [0.5],
        )


def forecast_members(
    members: dict[str, Member], panel: Panel, schema: Schema, series: np.ndarray, origins: np.ndarray
) -> Forecasts:
    forecasts = {}
    for name, member in members.items():
        member.forecast(panel, schema, series[:1], origins[:1])  # imports are no part of the cost
        began = time.perf_counter()
        forecasts[name] = member.forecast(panel, schema, series, origins), time.perf_counter() - began
    return forecasts


def run_backtest(
    members: dict[str, Member], sample: Panel, schema: Schema, offsets: Sequence[int], run: Runner = forecast_members
) -> Backtest:
    """Every member forecasts every series of the sample from each offset before its origin.

    As on a real night, the baseline, which must be among them, stands in where a member has nothing to go on.
    """
    series = np.tile(np.arange(len(sample)), len(offsets))
    origins = sample.origin[series] - np.repeat(offsets, len(sample))
    forecasts = run(members, sample, schema, series, origins)
    actual = sample.gather(sample.targets, series, origins + 1, schema.horizon)
    baseline = forecasts[BASELINE][0]
    scored = ~np.isnan(actual) & ~np.isnan(baseline[..., 0])
    window, step, target = np.nonzero(scored)
    signed = np.concatenate([sample.negative_until(sample.origin - offset) for offset in offsets])
    return Backtest(
        schema=schema,
        sample=sample,
        series=series[window],
        origin=origins[window],
        step=step + 1,
        target=target,
        actual=actual[scored],
        scale=metrics.error_scale(sample.rewind(offsets[0], 0), schema.season)[series[window], target],
        floor=np.where(signed[window, target], -np.inf, 0),
        forecasts={name: np.where(np.isfinite(q), q, baseline)[scored] for name, (q, _) in forecasts.items()},
        cost={name: seconds / len(series) for name, (_, seconds) in forecasts.items()},
    )
