"""From trained members to tonight's forecaster, with the backtest that chose it."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....models.registry import BASE, BASELINE, FOR_TOTALS
from ...core.panel import AtEachBlock
from ...training.budget import Bill
from ...training.results import Result, Results
from ..adjustments.normal import normalise
from ..forecaster.dependence import Sums
from ..forecaster.peers import learn_peers
from ..forecaster.prediction import Shares, among
from ..forecaster.trained import FORECASTER, Scorecard, TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.metrics import METRICS, for_json, scores
from ..members.member import Member
from .backtest import Backtest, Replay, Runner, in_this_process, run_backtest
from .calibration import learn_calibration
from .pretrained import Audition, weigh_in
from .setup import Fold, TrainingSetup
from .sums import learn_sums
from .weights import weights_for_totals, worthwhile_weights

ENOUGH_ORIGINS = 4  # for the width of the intervals: with fewer, one unusual time would decide it
LEAST_PART_OF_BLEND = 0.5  # the weight of the members that may stand for the whole
KEPT_KEYS = {  # of the config, beside `data`
    "horizon",
    "quantiles",
    "origin",
    "models",
    "holidays",
    "adjustments",
    "effects",
    "importance",
    "bounds",
    "totals",
    "cumulative",
    "periods",
    "paths",
}


@dataclass(frozen=True)
class Challenger:
    forecaster: TrainedForecaster
    backtest: Backtest  # of every member, and of the forecaster
    setup: TrainingSetup
    results: Results
    backtests: dict[str, Backtest]  # the one that holds each model's forecasts: a dear member has its own
    blended: np.ndarray  # the forecaster's forecasts in the backtest, without a dear member

    def scores(self, model: str) -> dict[str, float | None]:
        """Empty if the model dropped out."""
        found = self.forecaster.scorecard.models.get(model)
        return {name: found[name] for name in METRICS} if found else {}


@dataclass(frozen=True)
class Predictors:
    """What will forecast tonight, and for how long it may."""

    workers: dict[str, int] = field(default_factory=lambda: {"cpu": 1})  # by device
    seconds: float = math.inf
    backtest_seconds: float = math.inf

    def seconds_per_series(self, member: Member, timed: dict[str, float]) -> float:
        """Of one worker, on average over the devices, as all take series from one queue."""
        series_per_second = sum(
            count / max(member.cost(device, timed), 1e-12) for device, count in self.workers.items()
        )
        return sum(self.workers.values()) / series_per_second


def select(
    setup: TrainingSetup,
    results: Results,
    at_each_block: AtEachBlock,
    run: Runner = in_this_process,
    predictors: Predictors | None = None,
    audition: Audition | None = None,
) -> Challenger:
    """Backtest the members, then weigh and calibrate those that are worth their time."""
    config = setup.config
    predictors = predictors or Predictors()
    replays = _replays(setup, results)
    fold_seconds = predictors.backtest_seconds * sum(predictors.workers.values()) / len(replays)
    replays = [replay.within(fold_seconds) for replay in replays]
    by_fold = [run_backtest(replay, run) for replay in replays]
    backtest = Backtest.join(by_fold[::-1])
    members = {name: _published(setup, results, name) for name in backtest.forecasts}

    # The baseline and the base are always there, but compete unasked only if none of the config's models can.
    names = [name for name in config.models if name in members] or list(members)
    if BASE in names:  # a network that has found nothing would only count it twice
        names = [name for name in names if not (name in setup.learners and setup.learners[name].adds_nothing(results))]
    bill = _bill(setup, backtest, [members[name] for name in names], predictors)
    worker_seconds = predictors.seconds * sum(predictors.workers.values())
    weights, mean_weights = worthwhile_weights(backtest, names, bill, worker_seconds)
    older_replays = _partial_replays(setup, results, replays, weights)
    older = [run_backtest(replay, run) for replay in older_replays]
    in_totals = weights_for_totals(replays, _for_totals(setup, members, names), at_each_block) if config.totals else {}
    forecaster = TrainedForecaster(
        schema=setup.schema,
        effects=setup.effects,
        members=members,
        weights=weights,
        mean_weights=mean_weights,
        calibration=learn_calibration([*by_fold, *older], weights),
        peers=learn_peers(normalise(setup.sample, setup.schema, setup.effects).panel, setup.schema),
        trained_through=setup.survey.origin,
        held_out=setup.offsets[0],
        held_out_parameters={name: results[name].held_out for name in members if name in setup.learners},
        held_out_effects=setup.folds[0].effects,
        scorecard=Scorecard({}, [], []),
        config=_kept_keys(config),
        sums=Sums(in_totals),
        cpu_seconds={name: backtest.timings.per_series(name)["cpu"] for name in members},
    )

    scored = [_with_published(*each, forecaster) for each in zip(by_fold, replays, strict=True)]
    older = [_with_published(*each, forecaster) for each in zip(older, older_replays, strict=True)]
    backtest = Backtest.join(scored[::-1])
    blended = backtest.forecasts[FORECASTER]
    if audition:
        forecaster, backtest = weigh_in(audition, forecaster, backtest)
    backtests = dict.fromkeys(backtest.forecasts, backtest)
    if audition:
        backtests[audition.member.name] = audition.backtest
    sums = learn_sums(backtest, older, config, forecaster.sums.weights)
    forecaster = replace(forecaster, scorecard=scorecard_of(backtests), sums=sums)
    return Challenger(forecaster, backtest, setup, results, backtests, blended)


def _for_totals(setup: TrainingSetup, members: dict[str, Member], names: list[str]) -> list[str]:
    """A total's history has the curves taken out, so a member that learns them would count them twice."""
    has_curves = setup.effects.has_curves or setup.folds[0].effects.has_curves
    names = [name for name in members if name in (*names, FOR_TOTALS)]
    return [name for name in names if not (has_curves and members[name].learns_curves)] or [BASELINE]


def _replays(setup: TrainingSetup, results: Results) -> list[Replay]:
    """One for each fold that has a stretch of its own and in which all learners were trained, the newest first."""
    everyone = _members_in(setup.folds[0], setup, results)
    replays = []
    for fold in setup.folds:
        members = _members_in(fold, setup, results)
        if not fold.is_backtested or len(members) < len(everyone):
            break
        replays.append(setup.replay(members, fold.effects, fold.offsets))
    return replays


def _partial_replays(setup: TrainingSetup, results: Results, done: list[Replay], weights: Shares) -> list[Replay]:
    """The older folds, which only the quick learners had time for, if the others have too few origins.

    They cannot weigh the members, but they show how wide the blend's intervals must be.
    """
    if sum(len(replay.offsets) for replay in done) >= ENOUGH_ORIGINS:
        return []
    replays = []
    for fold in setup.folds[len(done) :]:
        members = _members_in(fold, setup, results)
        if fold.is_backtested and sum(weights.get(name, 0) for name in members) >= LEAST_PART_OF_BLEND:
            replays.append(setup.replay(members, fold.effects, fold.offsets))
    return replays


def _members_in(fold: Fold, setup: TrainingSetup, results: Results) -> dict[str, Member]:
    """The learners that were trained without the fold's stretch, and the members that need no training."""
    members: dict[str, Member] = {}
    for name, learner in setup.learners.items():
        held_out = results.get(fold.key(name), Result()).held_out
        if held_out and results[name].is_trained:
            members[name] = replace(learner, parameters=held_out)
    return members | {name: member for name, member in setup.members.items() if name not in setup.learners}


def _with_published(fold: Backtest, replay: Replay, forecaster: TrainedForecaster) -> Backtest:
    """With what the forecaster would have published, of the members and effects that the fold had."""
    then = forecaster.without(forecaster.members.keys() - replay.members)
    sums = Sums(among(forecaster.sums.weights, replay.members) or then.weights)
    then = replace(then, members=replay.members, effects=replay.effects, peers=replay.peers, sums=sums)
    return replace(fold, forecasts=fold.forecasts | {FORECASTER: fold.published(then, replay.config)})


def _published(setup: TrainingSetup, results: Results, name: str) -> Member:
    """A learner with what it learnt from all rows, in each fold."""
    if name not in setup.learners:
        return setup.members[name]
    first, *others = (results.get(fold.key(name), Result()).final for fold in setup.folds)
    return replace(setup.members[name], parameters=first, other_seeds=[each for each in others if each])


def _bill(setup: TrainingSetup, backtest: Backtest, members: list[Member], predictors: Predictors) -> Bill:
    series = setup.survey.series
    by_member = {
        member.name: series * predictors.seconds_per_series(member, backtest.timings.per_series(member.name))
        for member in members
    }
    points = series * len(setup.schema.targets) * setup.schema.horizon
    values = setup.circumstances.values
    return Bill.of(by_member, values_read=values, points_written=points, time_budget=setup.config.time_budget)


def _kept_keys(config: ForecastConfig) -> dict[str, Any]:
    data = config.data.without_source().model_dump(mode="json")
    return {"data": data} | config.model_dump(mode="json", include=KEPT_KEYS)


def scorecard_of(backtests: dict[str, Backtest]) -> Scorecard:
    backtest = backtests[FORECASTER]
    terms = {name: each.terms(each.forecasts[name]) for name, each in backtests.items()}
    models = {name: for_json(scores(each).iloc[0]) for name, each in terms.items()}
    best_first = sorted(models, key=lambda name: (models[name]["sql"] or 0, models[name]["mae"] or 0))
    by_step = scores(terms[FORECASTER], backtest.step).reindex(range(1, backtest.schema.horizon + 1))
    return Scorecard(
        models={name: models[name] for name in best_first},
        mase_by_step=list(for_json(by_step["mase"]).values()),
        coverage_by_step=list(for_json(by_step["coverage"]).values()),
    )
