"""Fitting a pretrained model into the budget, and into the blend.

It is timed first. That settles its context, the series that it forecasts, and the windows of its backtest. It is then
weighed against the finished blend of the other members, which are backtested in full.
"""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ....models.pretrained.chronos import RawWindows, Upsampling
from ....models.registry import BASELINE, PRETRAINED
from ...cluster.devices import current_device
from ...core.errors import InputError, one_line
from ...core.panel import Panel
from ...tracking.pins import pin_model
from ...training import budget
from ...training.worker import sparing_threads
from ..forecaster.prediction import with_share
from ..forecaster.trained import FORECASTER, TrainedForecaster
from ..inputs.importance import volume_of
from ..inputs.metrics import pinball
from ..members.pretrained import PretrainedMember, Ration, foremost, rows_read
from .backtest import Backtest, Runner, in_this_process, run_backtest
from .setup import TrainingSetup
from .weights import LEAST_WEIGHT

TIMED_CONTEXTS = (64, 512)
TIMED_ROWS = {"cpu": 8, "cuda": 256}
LEAST_CONTEXT = 512  # with less time, it forecasts fewer series instead
YOUNG = 1 / 4  # of a typical series' values
MOST_WINDOWS = 2_000

# Its weight before any backtest. The older models, which read one target alone, are the weaker ones.
USUAL_WEIGHT = 0.5
USUAL_WEIGHT_OF_UNIVARIATE = 0.25
WEIGHT_DOUBT = 0.2  # the deviation around these
EVIDENCE_PER_WINDOW = 2  # a window's errors move together, so they count as only so many
MOST_EVIDENCE = 300  # all come from one stretch of time, which may happen to suit either side
WEIGHTS = np.linspace(0, 1, 21)


@dataclass(frozen=True)
class Pace:
    """Of one worker."""

    device: str
    loading: float  # seconds
    row_seconds: tuple[float, float]  # at each of TIMED_CONTEXTS
    longest_context: int
    is_multivariate: bool
    upsampling: Upsampling = field(default_factory=Upsampling)

    def seconds_per_row(self, contexts: np.ndarray) -> np.ndarray:
        short, long = self.row_seconds
        short_steps, long_steps = self.upsampling.steps(np.array(TIMED_CONTEXTS))
        per_step = max(long - short, 0) / max(long_steps - short_steps, 1)
        return short + per_step * np.maximum(self.upsampling.steps(contexts) - short_steps, 0)


@dataclass(frozen=True)
class Site:
    """Where the model will work: on Ray, or in this process."""

    blocks: int
    paces: Callable[[Callable[[], Pace]], list[Pace]]  # has the model timed, and gives one for each CPU and GPU
    at_each_block: Callable[[Callable[[Panel], Any]], list[Any]]
    run: Runner
    output: str | None  # where its files are kept

    @classmethod
    def here(cls, panel: Panel) -> "Site":
        return cls(1, lambda work: [work()], panel.at_each_block, in_this_process, None)


@dataclass(frozen=True)
class Audition:
    """The member before it is weighed, with what it did in the backtest and will cost tonight."""

    member: PretrainedMember
    backtest: Backtest
    usual_weight: float
    series: int  # that it is to forecast
    seconds: float  # that this will take, loading included
    cpu_seconds: float  # of one worker, on average over all series of the panel


def audition(setup: TrainingSetup, site: Site, seconds: float) -> Audition:
    """Fetch, time and backtest the config's model, in a run that has so many `seconds` left."""
    began = time.monotonic()
    config = setup.config
    assert config.pretrained
    chosen = config.settings.get(PRETRAINED, {})
    files = {"pin": asdict(pin_model(config.pretrained, site.output)), "output": site.output}
    member = PretrainedMember.propose(PRETRAINED, chosen | files, setup.circumstances)
    paces = site.paces(partial(_time, member, config.horizon))
    for_forecast, for_backtest = budget.pretrained_seconds(seconds - (time.monotonic() - began), bool(setup.learners))

    survey = setup.survey
    pace = paces[0]
    rows = rows_read(setup.schema, is_multivariate=pace.is_multivariate)
    histories = setup.sample.origin - setup.sample.start + 1

    @cache
    def series_seconds(each: Pace, context: int) -> float:
        """Where short histories are upsampled, they may cost more than the longest."""
        longest = each.seconds_per_row(np.minimum(survey.origin - survey.first + 1, context))
        return rows * float(max(longest, each.seconds_per_row(np.clip(histories, 1, context)).mean()))

    def series_per_second(context: int, parts: int | None) -> float:
        """A worker takes whole parts, and the fastest come first."""
        return sum(sorted((1 / series_seconds(each, context) for each in paces), reverse=True)[:parts])

    contexts = [min(member.context_length, pace.longest_context)]
    while "context_length" not in chosen and contexts[-1] > LEAST_CONTEXT:
        contexts.append(max(contexts[-1] // 2, LEAST_CONTEXT))
    rates = {each: series_per_second(each, site.blocks) for each in contexts}
    affordable = [each for each in contexts if rates[each] * for_forecast >= survey.series]
    context = affordable[0] if affordable else max(contexts, key=rates.__getitem__)  # the shortest may be dearer
    member = replace(member, context_length=context)
    series = int(np.clip(rates[context] * for_forecast, 1, survey.series))
    windows = int(np.clip(series_per_second(context, None) * for_backtest, 1, MOST_WINDOWS))
    backtest = _backtest(setup, site, member, windows)
    if series < survey.series:
        member = member.rationed(_ration(setup, site, context, series))
    return Audition(
        member=member,
        backtest=backtest,
        usual_weight=USUAL_WEIGHT if pace.is_multivariate else USUAL_WEIGHT_OF_UNIVARIATE,
        series=series,
        seconds=pace.loading + series / rates[context],
        cpu_seconds=series_seconds(pace, context) * series / survey.series,
    )


def absence(error: Exception) -> str:
    """What the user is told when the model cannot take part."""
    cause = str(error) if isinstance(error, InputError) else f"{one_line(error)}. `nightcast doctor` tries each node."
    return f"The pretrained model is left out, and the other members forecast. {cause}"


def _time(member: PretrainedMember, horizon: int) -> Pace:
    began = time.perf_counter()
    model = member.model()
    device = current_device()
    rows = min(TIMED_ROWS[device], model.room.windows)

    def row_seconds(count: int, context: int) -> float:
        targets = np.random.default_rng(0).normal(size=(count, context, 1))
        windows = RawWindows(targets, np.empty((count, context, 0)), np.empty((count, context + horizon, 0)))
        start = time.perf_counter()
        with sparing_threads():
            model.forecast(windows, [0.5])
        return (time.perf_counter() - start) / count

    short, long = TIMED_CONTEXTS
    row_seconds(1, short)  # the first call reads the weights from the disk
    loading = time.perf_counter() - began
    timed = row_seconds(rows, short), row_seconds(rows, long)
    return Pace(device, loading, timed, model.longest_context, model.is_multivariate, model.upsampling(horizon))


def _backtest(setup: TrainingSetup, site: Site, member: PretrainedMember, windows: int) -> Backtest:
    members = {PRETRAINED: member, BASELINE: setup.members[BASELINE]}
    replay = setup.replay(members, setup.folds[0].effects, setup.offsets)
    backtest = run_backtest(replace(replay, most_windows=windows), site.run)
    if PRETRAINED in backtest.dropouts:
        raise RuntimeError(backtest.dropouts[PRETRAINED])
    return backtest


def _ration(setup: TrainingSetup, site: Site, context: int, series: int) -> Ration:
    """The thresholds come from the whole panel, as the series that matter most may be too few to be in a sample."""
    schema = setup.schema
    volumes = volume_of(setup.sample, schema.season).mean(axis=0)
    young_below = int(YOUNG * min(setup.circumstances.history, context))
    ration = Ration(np.where(volumes > 0, volumes, 1).tolist(), young_below)
    by_block = site.at_each_block(lambda block: foremost(ration.standing(block, schema, context), series, series))
    return ration.admitting(pd.concat(by_block), series)


def weigh_in(heard: Audition, forecaster: TrainedForecaster, backtest: Backtest) -> tuple[TrainedForecaster, Backtest]:
    """The forecaster with the member, and the backtest with the member's part in the forecaster's forecasts."""
    member = heard.member
    _, points, own_points = np.intersect1d(backtest.point_keys, heard.backtest.point_keys, return_indices=True)
    voted = backtest.is_voted_on[points]
    points = points[voted]
    blended = backtest.forecasts[FORECASTER].copy()
    difference = heard.backtest.forecasts[member.name][own_points[voted]] - blended[points]

    is_alone = forecaster.config["models"] == [member.name]
    weight, mean_weight = (1.0, 1.0) if is_alone else _weights(backtest, points, difference, heard.usual_weight)
    covered = member.covers(backtest.sample, backtest.schema)[backtest.series[points], None]
    blended[points] += covered * difference * np.append(np.full(len(backtest.schema.levels), weight), mean_weight)
    joined = replace(
        forecaster,
        members=forecaster.members | {member.name: member},
        weights=with_share(forecaster.weights, member.name, weight),
        mean_weights=with_share(forecaster.mean_weights, member.name, mean_weight),
        cpu_seconds=forecaster.cpu_seconds | {member.name: heard.cpu_seconds},
    )
    return joined, replace(backtest, forecasts=backtest.forecasts | {FORECASTER: blended})


def _weights(backtest: Backtest, points: np.ndarray, difference: np.ndarray, usual: float) -> tuple[float, float]:
    """In the quantiles and in the mean, of a member with this `difference` from the forecaster at these points."""
    actual = backtest.actual[points]
    levels = np.array(backtest.schema.levels)
    unit = backtest.unit[points]
    quantile_losses = []
    mean_losses = []
    for weight in WEIGHTS:
        tried = backtest.bounded(backtest.forecasts[FORECASTER][points] + weight * difference, points)
        quantile_losses.append(pinball(actual=actual, forecast=tried[:, :-1], levels=levels) @ unit)
        mean_losses.append(np.linalg.norm((tried[:, -1] - actual) * unit))
    windows = len(np.unique(np.column_stack([backtest.series[points], backtest.origin[points]]), axis=0))
    weight = _believed(np.array(quantile_losses), windows, usual)
    return (weight, _believed(np.array(mean_losses), windows, usual)) if weight >= LEAST_WEIGHT else (0.0, 0.0)


def _believed(losses: np.ndarray, windows: int, usual: float) -> float:
    """The mean of the weight's posterior, from the loss at each of WEIGHTS. Few windows leave it near the `usual` one.

    With errors of unknown scale, the likelihood is the loss to the power of minus their count.
    """
    evidence = min(EVIDENCE_PER_WINDOW * windows, MOST_EVIDENCE)
    logs = -0.5 * ((WEIGHTS - usual) / WEIGHT_DOUBT) ** 2 - evidence * np.log(losses + 1e-12)
    return float(np.average(WEIGHTS, weights=np.exp(logs - logs.max())))
