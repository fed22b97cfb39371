"""Tonight's challenger on Ray: tuned if that is due, trained within the budget, backtested and weighed."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ....models.registry import BASE, PRETRAINED
from ...cluster.arrival import again_on_cpus, await_workers, cpus_instead
from ...cluster.nodes import free_cpus
from ...cluster.workers import WorkerPlan
from ...core.errors import InputError, one_line
from ...core.run import Run
from ...inference.gpus import GpuPool
from ...inference.mapping import map_tables
from ...ingest.stage import map_panels
from ...lifecycle.session import folder_of
from ...tracking.searches import log_search
from ...tracking.tracker import Tracker
from ...training import budget
from ...training.results import Curve, OnRound, Result, Results, Weights, dropout_warnings, errors_of
from ...training.searches import Search, Subject, search_when_due
from ...training.sizing import LAPTOP
from ...training.worker import Worker
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.reading import Input
from ..members.kinds import gains_from_gpus, kind_of, needs_training
from ..members.learner import Learner
from ..members.member import Member
from .backtest import Points, Replay, in_this_process
from .challenger import Challenger, Predictors, select
from .compared import with_compared
from .gate import unfit
from .pretrained import Audition, Pace, Site, absence, audition
from .setup import TrainingSetup, set_up_training

LEAST_POINTS = 15_000  # of a backtest in one task: fewer cost less than starting it
CONTEXT_STEPS = 15  # reading a window's context costs as much as forecasting so many steps
EFFECT_STEPS = 10  # and fitting its own strength of one effect
TOTALS_BLOCKS = 16  # whose totals weigh the members. Each is a random draw of the series


def train_challenger(
    run: Run[ForecastConfig], tracker: Tracker, gpus: GpuPool, data: Input, champion: TrainedForecaster | None
) -> Challenger | None:
    """None if no network could be trained and the champion can forecast instead."""
    config = run.config
    plan = _await_workers(run) if needs_training(config) else LAPTOP
    search = search_when_due(run, search_subject(config, data), partial(search_settings, run, tracker, data, plan))
    with run.stage("effects", "Learning the effects of covariates and the calendar"):
        setup = set_up_training(config, data.survey, data.sample, search.best() if search else {}, champion, plan)
    run.warn(*setup.warnings)
    heard = _audition(run, gpus, data, setup) if config.pretrained else None
    promised = heard.seconds if heard else 0.0
    if plan.use_gpu:
        gpus.close()
    results = _train(run, data, setup, promised) if setup.learners else {}
    if plan.use_gpu:
        setup, results = _mended_on_cpus(run, data, setup, results, promised)
    run.degrade(*dropout_warnings(errors_of(results)))
    if setup.learners and not any(result.is_trained for result in results.values()):
        if champion and not unfit(champion, config, data.survey):
            run.degrade("No network could be trained, so the champion made the forecast.")
            return None
        run.degrade("No network could be trained, so only methods that need no training competed.")
    with run.stage("backtest", f"Backtesting {len(data.sample):,} series"):
        challenger = _select(run, gpus, data, setup, results, heard)
    run.degrade(*dropout_warnings(challenger.backtest.dropouts))
    return with_compared(challenger)


def _await_workers(run: Run[ForecastConfig]) -> WorkerPlan:
    learners = [name for name in run.config.models if issubclass(kind_of(name), Learner)]
    return await_workers(run, gpus=gains_from_gpus(run.config, learners))


def _select(
    run: Run[ForecastConfig], gpus: GpuPool, data: Input, setup: TrainingSetup, results: Results, heard: Audition | None
) -> Challenger:
    """If the backtest loses the GPUs, the members are chosen again, as the CPUs may have no time for some."""
    promised = heard.seconds if heard else 0.0
    predictors = Predictors(
        workers=gpus.workers() if gains_from_gpus(run.config, setup.members) else {"cpu": free_cpus()},
        seconds=budget.members_seconds(run, promised),
        backtest_seconds=budget.backtest_seconds(run, promised),
    )
    at_each_block = partial(map_panels, data.blocks, most=TOTALS_BLOCKS)
    challenger = select(setup, results, at_each_block, partial(on_ray, gpus), predictors, heard)
    if "cuda" in predictors.workers and not gpus.ready:
        return _select(run, gpus, data, setup, results, heard)
    return challenger


def on_ray(gpus: GpuPool, replay: Replay) -> list[Points]:
    """A backtest's forecasts, shared out as a night's blocks are."""
    windows = replay.windows
    per_window = len(replay.schema.targets) * max(replay.schema.horizon, CONTEXT_STEPS)
    points = len(windows) * (per_window + EFFECT_STEPS * len(replay.effects.terms))
    is_dear = replay.is_dear  # then it also stays where it is loaded, and out of the driver
    tasks = min(len(windows) if is_dear else points // LEAST_POINTS, len(windows), free_cpus())
    if tasks <= 1 and not is_dear:
        return in_this_process(replay)

    def forecast(part: pa.Table) -> tuple[int, Points]:
        chosen = part["window"].to_numpy()
        return chosen[0], replay.forecast(chosen)

    parts = ray.data.from_arrow([pa.table({"window": part}) for part in np.array_split(windows, tasks)])
    gains = gains_from_gpus(replay.config, replay.members)
    by_first_window = dict(map_tables(parts, forecast, gpus=gpus if gains else None))
    return [by_first_window[first] for first in sorted(by_first_window)]


def _audition(run: Run[ForecastConfig], gpus: GpuPool, data: Input, setup: TrainingSetup) -> Audition | None:
    """None if the pretrained model cannot be had or run, which degrades the night."""
    config = run.config
    blocks = data.blocks
    site = Site(
        blocks=len(blocks.to_arrow_refs()),
        paces=partial(_paces, gpus if gains_from_gpus(config, [PRETRAINED]) else None),
        at_each_block=partial(map_panels, blocks),
        run=partial(on_ray, gpus),
        output=config.output,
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


def _paces(gpus: GpuPool | None, timing: Callable[[], Pace]) -> list[Pace]:
    """A GPU counts once: a worker that has it to itself is timed, and those that share it are no faster together."""
    one_block = ray.data.from_arrow(pa.table({"nothing": [0]}))
    (on_cpu,) = map_tables(one_block, lambda _: timing())
    if gpus and "cuda" in gpus.workers():
        (on_gpu,) = map_tables(one_block, lambda _: timing(), gpus=gpus)
        if on_gpu.device == "cuda":  # or else it failed there, and a CPU was timed again
            return [on_cpu] * gpus.workers().get("cpu", 0) + [on_gpu] * gpus.gpus
    return [on_cpu] * free_cpus()


def _mended_on_cpus(
    run: Run[ForecastConfig], data: Input, setup: TrainingSetup, results: Results, promised: float
) -> tuple[TrainingSetup, Results]:
    """With the learners that failed on GPUs proposed anew, at the sizes for CPUs, and trained there."""
    errors = errors_of(results)
    failed = [name for name in setup.learners if name in errors]
    on_gpus = [name for name in failed if setup.learners[name].shares_gradients]
    if not on_gpus:
        return setup, results
    plan = cpus_instead(run, f"{', '.join(on_gpus)} could not be trained there. {errors[on_gpus[0]]}")
    circumstances = replace(setup.circumstances, plan=plan)

    def proposed(name: str) -> Member:
        return kind_of(name).propose(name, circumstances.config.settings.get(name, {}), circumstances)

    anew = {name: proposed(name) for name in failed}
    on_cpus = replace(setup, circumstances=circumstances, members=anew)
    # A network for CPUs needs a base of their size. It keeps its own copy, so a base that did not fail stays.
    on_cpus = replace(on_cpus, members={name: proposed(name) for name in on_cpus.leaders.values()} | anew)
    again = _train(run, data, on_cpus, promised)
    keys = {fold.key(name) for fold in setup.folds for name in failed}
    kept = {key: result for key, result in results.items() if key not in keys}
    mended = {key: result for key, result in again.items() if key in keys}
    return replace(setup, members=setup.members | anew), kept | mended


def _train(run: Run[ForecastConfig], data: Input, setup: TrainingSetup, promised: float) -> Results:
    from ...training.train import train  # these are slow to import
    from .fitting import fit_learners

    config = run.config
    plan = setup.circumstances.plan
    points = data.survey.series * len(config.data.targets) * config.horizon
    cpus = free_cpus()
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
            results = train(data.blocks, fit, shares, plan, seconds, folder, run.say, unshared, setup.leaders, run.warn)
        except Exception as error:
            if plan.use_gpu:  # the CPUs are then tried
                return dict.fromkeys(shares, Result(error=one_line(error)))
            run.degrade(f"Training failed: {one_line(error)}")
            return {}
        for name in shares:
            if results[name].is_trained:
                run.ran_on("cpu" if name in unshared else plan.device)
    unreached = [name for name, result in results.items() if result.is_untried]
    if unreached:
        run.say(f"The budget left no time for {', '.join(unreached)}, which learn more slowly")
    return results


def search_subject(config: ForecastConfig, data: Input) -> Subject:
    task = {"targets": config.data.targets, "horizon": config.horizon, "frequency": data.survey.calendar.frequency}
    return Subject(task, data.survey, data.source.fingerprint)


def search_settings(run: Run[ForecastConfig], tracker: Tracker, data: Input, plan: WorkerPlan | None = None) -> Search:
    """Search the learners' settings now. `plan` is what `await_workers` gave, if the caller has waited already."""
    if not needs_training(run.config):
        raise InputError("None of `models` has settings to tune. Add a network.")
    return again_on_cpus(run, plan or _await_workers(run), partial(_search, run, tracker, data))


def _search(run: Run[ForecastConfig], tracker: Tracker, data: Input, plan: WorkerPlan) -> Search:
    from ...training.tune import Tunable, tune  # slow to import

    config = run.config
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
        run.ran_on(plan.device)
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
