"""Tonight's challenger on Ray: tuned if that is due, trained within the budget, backtested and weighed."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ....models.registry import BASE, PRETRAINED
from ...cluster import WorkerPlan, await_workers, free_capacity
from ...core.errors import InputError, one_line
from ...core.run import Run
from ...inference.mapping import WORKERS_PER_GPU, map_tables
from ...ingest.stage import map_blocks
from ...lifecycle.session import folder_of
from ...tracking.searches import log_search
from ...tracking.tracker import Tracker
from ...training import budget
from ...training.results import Curve, OnRound, Results, Weights, dropout_warnings, errors_of
from ...training.searches import Search, Subject, search_when_due
from ...training.sizing import LAPTOP
from ...training.worker import Worker
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.reading import Input
from ..members.kinds import gains_from_gpus, kind_of, needs_training
from ..members.learner import Learner
from .backtest import Points, Replay, in_this_process
from .challenger import Challenger, Predictors, select
from .gate import unfit
from .pretrained import Audition, Pace, Site, absence, audition
from .setup import TrainingSetup, set_up_training

LEAST_POINTS = 15_000  # of a backtest in one task: fewer cost less than starting it
CONTEXT_STEPS = 15  # reading a window's context costs as much as forecasting so many steps


def train_challenger(
    run: Run[ForecastConfig], tracker: Tracker, data: Input, champion: TrainedForecaster | None
) -> Challenger | None:
    """None if no network could be trained and the champion can forecast instead."""
    config = run.config
    plan = await_workers(run) if needs_training(config) else LAPTOP
    search = search_when_due(run, search_subject(config, data), partial(search_settings, run, tracker, data, plan))
    setup = set_up_training(config, data.survey, data.sample, search.best() if search else {}, champion, plan)
    heard = _audition(run, data, setup) if config.pretrained else None
    promised = heard.seconds if heard else 0.0
    results = _train(run, data, setup, promised) if setup.learners else {}
    if setup.learners and not any(result.is_trained for result in results.values()):
        if champion and not unfit(champion, config, data.survey):
            run.degrade("No network could be trained, so the champion made the forecast.")
            return None
        run.degrade("No network could be trained, so only methods that need no training competed.")
    with run.stage("backtest", f"Backtesting {len(data.sample):,} series"):
        predictors = Predictors(
            workers=predicting_workers(config, setup.members),
            seconds=budget.members_seconds(run, promised),
            backtest_seconds=budget.backtest_seconds(run, promised),
        )
        challenger = select(setup, results, on_ray, predictors, heard)
    run.degrade(*dropout_warnings(challenger.backtest.dropouts))
    return challenger


def predicting_workers(config: ForecastConfig, members: Iterable[str]) -> dict[str, int]:
    """How many would forecast with these members now, by device."""
    capacity = free_capacity(gpus=gains_from_gpus(config, members))
    on_gpus = min(capacity.gpus * WORKERS_PER_GPU, capacity.cpus)
    workers = {"cpu": capacity.cpus - on_gpus, "cuda": on_gpus}
    return {device: count for device, count in workers.items() if count}


def on_ray(replay: Replay) -> list[Points]:
    """A backtest's forecasts, shared out as a night's blocks are."""
    windows = replay.windows
    points = len(windows) * len(replay.schema.targets) * max(replay.schema.horizon, CONTEXT_STEPS)
    is_dear = replay.is_dear  # then it also stays where it is loaded, and out of the driver
    tasks = min(len(windows) if is_dear else points // LEAST_POINTS, len(windows), max(free_capacity().cpus, 1))
    if tasks <= 1 and not is_dear:
        return in_this_process(replay)

    def forecast(part: pa.Table) -> tuple[int, Points]:
        chosen = part["window"].to_numpy()
        return chosen[0], replay.forecast(chosen)

    parts = ray.data.from_arrow([pa.table({"window": part}) for part in np.array_split(windows, tasks)])
    by_first_window = dict(map_tables(parts, forecast, gpus=gains_from_gpus(replay.config, replay.members)))
    return [by_first_window[first] for first in sorted(by_first_window)]


def _audition(run: Run[ForecastConfig], data: Input, setup: TrainingSetup) -> Audition | None:
    """None if the pretrained model cannot be had or run, which degrades the night."""
    config = run.config
    workers = predicting_workers(config, [PRETRAINED])

    def on_each_device(work: Callable[[], Pace]) -> list[Pace]:
        one_block = ray.data.from_arrow(pa.table({"nothing": [0]}))
        choices = [False, True] if "cuda" in workers else [False]
        return [map_tables(one_block, lambda _: work(), gpus=gpus)[0] for gpus in choices]

    blocks = data.blocks
    site = Site(
        workers, len(blocks.to_arrow_refs()), on_each_device, partial(map_blocks, blocks), on_ray, config.output
    )
    with run.stage("pretrained_backtest", f"Timing and backtesting {config.pretrained}"):
        try:
            heard = audition(setup, site, budget.time_left(run))
        except Exception as error:
            run.degrade(absence(error))
            return None
    share = f"{heard.series:,} of {data.survey.series:,} series"
    run.say(f"The budget lets it read {heard.member.context_length:,} steps, for {share}")
    return heard


def _train(run: Run[ForecastConfig], data: Input, setup: TrainingSetup, promised: float) -> Results:
    from ...training.train import train  # these are slow to import
    from .fitting import fit_learners

    config = run.config
    plan = setup.circumstances.plan
    points = data.survey.series * len(config.data.targets) * config.horizon
    cpus = free_capacity().cpus
    seconds = budget.forecast_training_seconds(
        run, points=points, cpus=cpus, has_sums=config.has_sums, promised=promised
    )
    seconds *= setup.effort
    names = ", ".join(name for name, learner in setup.learners.items() if not learner.optional)
    shares = {name: learner.share for name, learner in setup.learners.items()}
    unshared = [name for name, learner in setup.learners.items() if not learner.shares_gradients]
    start = ", from the champion's weights" if setup.warm else ""
    with run.stage("train", f"Training {names} on {plan} for up to {seconds:.0f} s{start}"):
        try:
            fit = partial(fit_learners, setup)
            folder = folder_of(run, "checkpoints")
            results = train(data.blocks, fit, shares, plan, seconds, folder, run.say, unshared, setup.leaders)
        except Exception as error:
            run.degrade(f"Training failed: {one_line(error)}")
            return {}
    run.degrade(*dropout_warnings(errors_of(results)))
    unreached = [name for name, result in results.items() if result.is_untried]
    if unreached:
        run.say(f"The budget left no time for {', '.join(unreached)}, which learn more slowly")
    return results


def search_subject(config: ForecastConfig, data: Input) -> Subject:
    task = {"targets": config.data.targets, "horizon": config.horizon, "frequency": data.survey.calendar.frequency}
    return Subject(task, data.survey, data.source.fingerprint)


def search_settings(run: Run[ForecastConfig], tracker: Tracker, data: Input, plan: WorkerPlan | None = None) -> Search:
    """Search the learners' settings now. `plan` is what `await_workers` gave, if the caller has waited already."""
    from ...training.tune import Tunable, tune  # slow to import

    config = run.config
    if not needs_training(config):
        raise InputError("None of `models` has settings to tune. Add a network.")
    plan = plan or await_workers(run)
    setup = set_up_training(config, data.survey, data.sample, plan=plan)
    begun, on_trial = search_subject(config, data).open(config, tracker.log_child)
    models = [
        Tunable(name, learner.search_space(), learner.all_settings(), learner.share, learner.rounds)
        for name, learner in setup.learners.items()
        if name in config.models
    ]
    trial = partial(_trial, setup, _base_for_trials(run, data, setup) if setup.leaders else {})
    search = tune(run, data.blocks, models, trial, begun, on_trial, folder_of(run, "trials"), plan)
    log_search(tracker, search)
    return search


def _base_for_trials(run: Run[ForecastConfig], data: Input, setup: TrainingSetup) -> Weights:
    """Trained once, so that the networks' trials differ only in what they add to it."""
    from ...training.train import train
    from .fitting import fit_learners

    seconds = budget.BASE_IN_SEARCH * min(run.config.tune.time_budget, 2 * run.config.time_budget)
    fit = partial(fit_learners, replace(setup, folds=setup.folds[:1]))
    plan = setup.circumstances.plan
    with run.stage("tune", f"Training {BASE} for up to {seconds:.0f} s"):
        result = train(data.blocks, fit, {BASE: 1.0}, plan, seconds, folder_of(run, "checkpoints"), run.say)[BASE]
    if result.error:
        raise RuntimeError(f"{BASE} could not be trained. {result.error}")
    return result.held_out


def _trial(
    setup: TrainingSetup,
    base: Weights,
    worker: Worker,
    name: str,
    tried: dict[str, Any],
    seconds: float,
    on_round: OnRound | None,
) -> Curve:
    learner = kind_of(name).propose(name, setup.config.settings.get(name, {}) | tried, setup.circumstances)
    assert isinstance(learner, Learner)
    data = replace(setup.data_for(worker, reading=learner.reading), base=base)
    _, curve = learner.learn(data, seconds, on_round)
    return curve
