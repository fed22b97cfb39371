"""Forecasts from origins in the held-out stretch, beside what then happened.

Each window is cut out as a series of its own, and then forecast as a night would have: with the history cleaned as it
stood then, with peers and the baseline standing in, and with its opening hours.
"""

import math
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ....models.registry import BASELINE
from ...cluster.devices import current_device
from ...core.panel import Panel, offsets_of, ranges
from ..adjustments.effects import Effects
from ..adjustments.normal import normalise
from ..adjustments.stockouts import actuals
from ..forecaster.peers import Group
from ..forecaster.prediction import Block, Votes
from ..forecaster.reconciliation import predict_in_one
from ..forecaster.trained import TrainedForecaster, history_read
from ..inputs import metrics
from ..inputs.config import ForecastConfig
from ..inputs.importance import Importance, restraint
from ..inputs.schema import Schema
from ..inputs.status import SKIPPED
from ..members.member import Member

CELLS_AT_ONCE = 3_000_000  # values of the windows' histories
PROBE_WINDOWS = 64  # that time the members on a CPU, if GPUs have done the whole backtest
TIMED_ONE_IN = 40  # of a backtest's windows, to know what all will cost


@dataclass(frozen=True)
class Timings:
    seconds: Counter[tuple[str, str]]  # by member and device
    windows: Counter[str]  # by device

    def per_series(self, member: str) -> dict[str, float]:
        """Seconds by device."""
        return {device: self.seconds[member, device] / max(count, 1) for device, count in self.windows.items()}

    def __add__(self, other: "Timings") -> "Timings":
        windows = self.windows.copy()
        windows.update(other.windows)  # unlike +, this keeps a device that had no window to forecast
        return Timings(self.seconds + other.seconds, windows)


@dataclass(frozen=True)
class Points:
    """P points, each one observed step of one target from one origin, with the members' forecasts of it."""

    series: np.ndarray  # P, positions in the sample
    origin: np.ndarray
    step: np.ndarray  # from 1
    target: np.ndarray
    actual: np.ndarray  # where stock ran out, a draw of the demand
    floor: np.ndarray
    ceiling: np.ndarray
    is_voted_on: np.ndarray  # or else peers or the baseline stood in, and all members have their forecast
    forecasts: dict[str, np.ndarray]  # P×(Q+1) by member, the mean last, before the floor and ceiling
    timings: Timings
    dropouts: dict[str, str]  # the error of each member that raised one. It has no forecasts

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> dict[str, Any]:
        """The fields of all the parts as one."""
        joined: dict[str, Any] = {"timings": Timings(Counter(), Counter()), "dropouts": {}, "forecasts": {}}
        for part in parts:
            joined["timings"] += part.timings
            joined["dropouts"] |= part.dropouts
        for name in parts[0].forecasts:
            if name not in joined["dropouts"]:
                joined["forecasts"][name] = np.concatenate([part.forecasts[name] for part in parts])
        for each in fields(cls):
            if isinstance(getattr(parts[0], each.name), np.ndarray):
                joined[each.name] = np.concatenate([getattr(part, each.name) for part in parts])
        return joined


@dataclass(frozen=True)
class Backtest(Points):
    schema: Schema
    sample: Panel
    scale: np.ndarray  # P; NaN where undefined
    root_scale: np.ndarray  # of squared errors

    @classmethod
    def join(cls, folds: Sequence["Backtest"]) -> "Backtest":
        """Of backtests of one sample."""
        return cls(schema=folds[0].schema, sample=folds[0].sample, **cls.joined(folds))

    @cached_property
    def importance(self) -> Importance:
        """Of each point."""
        of_series = Importance.under(self.schema, self.sample)
        return Importance(of_series.weight[self.series, self.target], of_series.per_unit[self.series, self.target])

    @cached_property
    def bound(self) -> np.ndarray:
        """P: the sales where stock ran out, and NaN elsewhere."""
        _, bounds = actuals(self.sample, self.series, self.origin + self.step, 1)
        return bounds[np.arange(len(bounds)), 0, self.target]

    @property
    def line(self) -> np.ndarray:
        """P numbers, one for each target of each series."""
        return self.series * len(self.schema.targets) + self.target

    @cached_property
    def unit(self) -> np.ndarray:
        """P weights of the quantile losses in a choice among the members, the same for every blend of them."""
        points = np.arange(len(self.actual))
        losses = [self.losses(forecast, points) for forecast in self.forecasts.values()]
        return self.unit_for(points, np.mean(losses, axis=0))

    def unit_for(self, points: np.ndarray, sizes: np.ndarray, power: int = 1) -> np.ndarray:
        """Weights of these points' errors in a choice, given the `sizes` of what is at stake in each, unscaled.

        They put the errors on one scale, let no few series decide, and then count each as much as it matters.
        `power` is 2 for errors that will be squared.
        """
        scale = (self.root_scale if power == 2 else self.scale)[points]
        scaling = np.nan_to_num(1 / scale) if np.isfinite(scale).any() else 1  # or else raw errors decide
        return scaling * restraint(sizes * scaling, self.line[points], power) * self.importance.weight[points]

    def losses(self, forecast: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The unscaled quantile losses of a …×(Q+1) forecast of these points."""
        quantiles = self.bounded(forecast[..., :-1], points)
        return metrics.pinball(actual=self.actual[points], forecast=quantiles, levels=np.array(self.schema.levels))

    @property
    def offset(self) -> np.ndarray:
        """How many steps each point's origin lies before tonight's."""
        return self.sample.origin[self.series] - self.origin

    @property
    def point_keys(self) -> np.ndarray:
        """The same for a point in every backtest of the sample."""
        window = self.offset * len(self.sample) + self.series
        return (window * self.schema.horizon + self.step - 1) * len(self.schema.targets) + self.target

    def bounded(self, forecast: np.ndarray, points: np.ndarray | slice = slice(None)) -> np.ndarray:
        return np.clip(forecast, self.floor[points, None], self.ceiling[points, None])

    def terms(self, forecast: np.ndarray, *, weighed: bool = True) -> pd.DataFrame:
        """What each point adds to the scores; unless `weighed`, as if all series counted alike."""
        return metrics.terms(
            actual=self.actual,
            bound=self.bound,
            forecast=self.bounded(forecast),
            scale=self.scale,
            root_scale=self.root_scale,
            levels=self.schema.levels,
            scored=self.schema.quantiles or [0.5],
            target=self.target,
            weight=self.importance.weight if weighed else 1.0,
            weight_per_unit=self.importance.per_unit if weighed else 1.0,
        )

    def scores(self, model: str, by: np.ndarray | None = None, *, weighed: bool = True) -> pd.DataFrame:
        """Of each group. A forecast that lacks quantiles has no scores of them."""
        forecast = self.forecasts[model]
        table = metrics.scores(self.terms(forecast, weighed=weighed), by)
        return table.assign(sql=np.nan, coverage=np.nan) if np.isnan(forecast[:, 0]).all() else table

    def where(self, points: np.ndarray) -> "Backtest":
        arrays: dict[str, Any] = {each.name: getattr(self, each.name) for each in fields(self)}
        chosen = {name: array[points] for name, array in arrays.items() if isinstance(array, np.ndarray)}
        return replace(self, **chosen, forecasts={name: each[points] for name, each in self.forecasts.items()})

    def published(self, forecaster: TrainedForecaster, config: ForecastConfig) -> np.ndarray:
        """The P×(Q+1) forecasts that the forecaster, whose members made this backtest, would have published."""
        if config.totals:
            return self._reconciled(forecaster, config)
        blended = forecaster.combine(self.forecasts, self.step)
        return np.where(self.is_voted_on[:, None], blended, self.forecasts[BASELINE])

    def _reconciled(self, forecaster: TrainedForecaster, config: ForecastConfig) -> np.ndarray:
        """Totals tie all series of an origin together, so each origin is forecast again as a whole."""
        forecaster = replace(forecaster, widening=1.0)
        values = np.empty_like(self.forecasts[BASELINE])
        offsets = self.offset
        for offset in np.unique(offsets).tolist():
            panel = self.sample.rewind(offset, len(self.schema.past)).tail(forecaster.history)
            prediction = predict_in_one(forecaster, panel, config)
            points = offsets == offset
            values[points] = prediction.values[self.series[points], self.step[points] - 1, self.target[points]]
        return values


@dataclass(frozen=True)
class Replay:
    """What forecasts the windows of a sample. Its members include the baseline."""

    members: dict[str, Member]
    effects: Effects
    peers: list[Group]
    sample: Panel
    schema: Schema
    config: ForecastConfig
    offsets: Sequence[int]  # how many steps each origin lies before the sample's own, oldest first
    most_windows: int | None = None  # drawn at random, for a member that is too dear for all

    @property
    def is_dear(self) -> bool:
        return any(member.is_dear for member in self.members.values())

    @property
    def windows(self) -> np.ndarray:
        """Their numbers: each series from the first origin, then each from the second."""
        shuffled = np.random.default_rng(self.config.seed).permutation(len(self.sample) * len(self.offsets))
        return np.sort(shuffled[: self.most_windows])

    def within(self, seconds: float) -> "Replay":
        """From as many of its origins as one CPU can forecast in that time, evenly spread. The oldest always stays."""
        if math.isinf(seconds) or len(self.offsets) == 1:
            return self
        per_origin = len(self.sample) * self._seconds_per_window()
        if per_origin * len(self.offsets) <= seconds:
            return self
        count = max(int(seconds / per_origin), 1)
        places = np.linspace(0, len(self.offsets) - 1, count).round().astype(int)
        return replace(self, offsets=[self.offsets[place] for place in places])

    def _seconds_per_window(self) -> float:
        """Without what a call costs however few its windows are."""
        some = np.random.default_rng(0).permutation(self.windows)[: 2 + len(self.windows) // TIMED_ONE_IN]
        self.forecast(some[:1])  # builds the members
        seconds = []
        for windows in (some[:1], some):
            began = time.perf_counter()
            self.forecast(windows)
            seconds.append(time.perf_counter() - began)
        of_one, of_some = seconds
        return max(of_some - of_one, 0) / (len(some) - 1)

    def forecast(self, windows: np.ndarray) -> Points:
        history = history_read(self.schema, self.effects, self.members.values())
        cells = min(history, int(self.sample.lengths.max()) + 1) * len(self.schema.targets)
        size = max(1, CELLS_AT_ONCE // cells)
        if not self.is_dear:
            self._forecast_some(windows[:1], history)  # imports are no part of a member's cost
        parts = [self._forecast_some(windows[first : first + size], history) for first in range(0, len(windows), size)]
        return Points(**Points.joined(parts))

    def _forecast_some(self, windows: np.ndarray, history: int) -> Points:
        which, series = np.divmod(windows, len(self.sample))
        origins = self.sample.origin[series] - np.array(self.offsets)[which]
        panel = _as_they_stood(self.sample, series, origins, history, self.schema)
        block = Block.of(normalise(panel, self.schema, self.effects), self.config, self.peers)
        votes = Votes.take(self.members.values(), block)

        actual, _ = actuals(self.sample, series, origins + 1, self.schema.horizon)
        scored = ~np.isnan(actual) & (block.status != SKIPPED)[:, None]
        forecasts = {}
        for name, voted_on in votes.series.items():
            forecast = block.blank()
            forecast[voted_on] = votes.forecasts[name]
            draft = block.draft(forecast, self.members[BASELINE])
            forecasts[name] = np.nan_to_num(draft.unbounded()[scored])
        window, step, target = np.nonzero(scored)
        device = current_device()
        seconds = Counter({(name, device): spent for name, spent in votes.seconds.items()})
        return Points(
            series=series[window],
            origin=origins[window],
            step=step + 1,
            target=target,
            actual=actual[scored],
            floor=block.floor[window, target],
            ceiling=block.ceiling[window, target],
            is_voted_on=block.is_voted_on[window, target],
            forecasts=forecasts,
            timings=Timings(seconds, Counter({device: int(block.is_voted_on.any(axis=1).sum())})),
            dropouts=votes.dropouts,
        )


Runner = Callable[[Replay], Iterable[Points]]  # has all windows forecast, and gives them in order


def in_this_process(replay: Replay) -> list[Points]:
    return [replay.forecast(replay.windows)]


def run_backtest(replay: Replay, run: Runner = in_this_process) -> Backtest:
    """Every member forecasts every series of the sample from each origin."""
    points = Points.joined(list(run(replay)))
    if "cpu" not in points["timings"].windows and not replay.is_dear:
        points["timings"] += replay.forecast(replay.windows[-PROBE_WINDOWS:]).timings
    before = replay.sample.rewind(replay.offsets[0], 0)
    of_point = points["series"], points["target"]
    return Backtest(
        schema=replay.schema,
        sample=replay.sample,
        scale=metrics.error_scale(before, replay.schema.season)[of_point],
        root_scale=metrics.error_scale(before, replay.schema.season, power=2)[of_point],
        **points,
    )


def _as_they_stood(sample: Panel, series: np.ndarray, origins: np.ndarray, history: int, schema: Schema) -> Panel:
    """Each window as a series: its `history` up to its origin, and then only what was known ahead."""
    start = sample.start[series]
    first = np.clip(origins - history + 1 - start, 0, sample.lengths[series])
    stop = np.clip(origins + schema.horizon + 1 - start, first, sample.lengths[series])
    rows = ranges(sample.offsets[series] + first, stop - first)
    was_negative = sample.was_negative[series]
    if (sample.targets < 0).any():
        negatives = np.pad((sample.targets < 0).cumsum(axis=0), ((1, 0), (0, 0)))
        was_negative = was_negative | (negatives[sample.offsets[series] + first] > negatives[sample.offsets[series]])
    panel = Panel(
        ids={},
        key=sample.key[series],
        start=start + first,
        origin=origins,
        offsets=offsets_of(stop - first),
        targets=sample.targets[rows],
        covariates=sample.covariates[rows],
        static=sample.static[series],
        was_negative=was_negative,
        repairs={},
        facts={name: column.take(series) for name, column in sample.facts.items()},
        present=sample.present[rows],
        carried=sample.carry(lambda columns: columns[rows]),
    )
    return panel.rewind(0, len(schema.past))
