"""Ray Tune over each network's space: Optuna proposes, ASHA stops the laggards, the held-out stretch decides."""

import math
import os
import time
import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import optuna
import ray
import ray.tune
import torch
from ray.data import Dataset
from ray.tune.schedulers import ASHAScheduler
from ray.tune.search.optuna import OptunaSearch

from nightcast.models.training import Round
from nightcast.pipelines import storage
from nightcast.pipelines.cluster import WorkerPlan, plan_workers
from nightcast.pipelines.config import Config
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.night import Night
from nightcast.pipelines.tracking.tracker import Tracker
from nightcast.pipelines.training.defaults import Course, plan_course
from nightcast.pipelines.training.searches import Search, open_search
from nightcast.pipelines.training.space import holds, space_of, tune_domain
from nightcast.pipelines.training.syllabus import Syllabus, plan_syllabus
from nightcast.pipelines.training.train import Feed, on_workers, worker_trainer

FAILED = 1e9  # the loss that the searcher is told of a trial that diverged
TURNS = 5  # trials that each slot has time to finish; ASHA makes room for more


def tune(night: Night, tracker: Tracker, blocks: Dataset) -> Search:
    config = night.config
    syllabus = plan_syllabus(config, night.survey, night.sample)
    if not syllabus.courses:
        raise InputError("None of `models` has settings to tune. Add a network, such as mlp or timesnet.")
    search, uri = open_search(config, night.survey, night.source.fingerprint)
    feed, (slots, plan) = Feed.of(blocks, syllabus), _slots(config)

    def record(name: str, settings: dict[str, Any], reports: list[dict[str, Any]]) -> None:
        curve = [(each["step"], each["training_loss"], each["validation_loss"]) for each in reports if "step" in each]
        loss = min((loss for _, _, loss in curve if math.isfinite(loss)), default=None)
        search.trials.append({"model": name, "settings": settings, "loss": loss})
        search.save(uri)
        logged = {"parameters": {"model": name, **settings}, "metrics": {"loss": loss}, "curve": curve}
        tracker.log_child(f"{name} trial {len(search.trials_of(name))}", "trial", failed=loss is None, **logged)

    deadline, shares = time.monotonic() + config.tune.time_budget, [course.share for course in syllabus.courses]
    for number, course in enumerate(syllabus.courses):
        name = course.member.name
        seconds = max(deadline - time.monotonic(), 1) * course.share / sum(shares[number:])
        trial_seconds = min(config.tune.time_budget / TURNS, 0.6 * config.time_budget) * course.share / sum(shares)
        with night.stage("tune", f"Tuning {name} for up to {seconds:.0f} s, {slots} trials at a time"):
            trial = partial(_trial, feed, name, trial_seconds, plan, storage.join(night.folder, "trials"))
            _run_trials(night, course, trial, search.trials_of(name), partial(record, name), slots, plan, seconds)
    return search


def _slots(config: Config) -> tuple[int, WorkerPlan]:
    """How many trials run at once, and each one's workers. The panel is materialised, so they may take every CPU."""
    whole = plan_workers(config)
    workers, room = config.tune.workers_per_trial, whole.workers * (1 if whole.use_gpu else whole.cpus_per_worker)
    if workers > room:
        raise InputError(f"`tune.workers_per_trial` is {workers}, but the cluster has room for {room}. Lower it.")
    return room // workers, WorkerPlan(workers, 1, whole.use_gpu)


def _run_trials(
    night: Night,
    course: Course,
    trial: Callable[[dict[str, Any]], None],
    done: list[dict[str, Any]],
    record: Callable[[dict[str, Any], list[dict[str, Any]]], None],
    slots: int,
    plan: WorkerPlan,
    seconds: float,
) -> None:
    config, space = night.config, space_of(course, night.config)
    if not space or len(done) >= config.tune.trials:
        return
    known: dict[str, Any]
    if done:
        known = {"points_to_evaluate": [each["settings"] for each in done]}
        known["evaluated_rewards"] = [FAILED if each["loss"] is None else each["loss"] for each in done]
    else:  # the defaults go first, so that a search can only keep or better them
        defaults = {key: course.parameters()[key] for key in space}
        known = {"points_to_evaluate": [defaults] if all(holds(space[key], defaults[key]) for key in space) else []}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(n_startup_trials=5, seed=config.seed + len(done))
    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1")
    # A trial of several workers only directs them, and must leave the CPUs to them.
    resources: dict[str, float] = {"memory": 1} if plan.workers > 1 else {"CPU": 1, "GPU": int(plan.use_gpu)}
    filesystem, path = storage.locate(folder := storage.join(night.folder, "trials"))
    recorder = _Recorder(record)
    try:
        ray.tune.Tuner(
            ray.tune.with_resources(lambda settings: trial(settings), resources),
            param_space={key: tune_domain(values) for key, values in space.items()},
            tune_config=ray.tune.TuneConfig(
                metric="loss",
                mode="min",
                search_alg=OptunaSearch(sampler=sampler, **known),
                scheduler=ASHAScheduler(
                    "round", max_t=course.rounds + 1, grace_period=course.rounds // 4, reduction_factor=2
                ),
                num_samples=config.tune.trials - len(done),
                max_concurrent_trials=slots,
                time_budget_s=seconds,
                reuse_actors=True,
            ),
            run_config=ray.tune.RunConfig(
                name="tune", storage_path=path, storage_filesystem=filesystem, verbose=0, callbacks=[recorder]
            ),
        ).fit()
    finally:
        storage.remove(folder)


class _Recorder(ray.tune.Callback):
    """Passes on each trial as it ends, so that a search that is killed loses only those under way."""

    def __init__(self, record: Callable[[dict[str, Any], list[dict[str, Any]]], None]) -> None:
        self.record = record
        self.reports: dict[str, tuple[dict[str, Any], list[dict[str, Any]]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks, for a way of resuming that is not used here

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **info: Any) -> None:
        self.reports.setdefault(trial.trial_id, (trial.config, []))[1].append(result)

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self.record(*self.reports.pop(trial.trial_id, (trial.config, [])))

    on_trial_error = on_trial_complete

    def on_experiment_end(self, trials: Any, **info: Any) -> None:
        for cut_short in self.reports.values():
            self.record(*cut_short)


def _trial(feed: Feed, name: str, seconds: float, plan: WorkerPlan, folder: str, settings: dict[str, Any]) -> None:
    syllabus: Syllabus = ray.get(feed.syllabus)
    config, survey = syllabus.config, syllabus.survey
    chosen = config.settings.get(name, {}) | settings
    course = plan_course(name, chosen, syllabus.sample, survey.series, config.horizon, survey.calendar)
    losses: list[float] = []

    def report(round_: Round, *_: Any) -> None:
        loss = round_.validation_loss or 0.0
        losses.append(loss if math.isfinite(loss) else FAILED)
        ray.tune.report({"round": len(losses), "loss": min(losses), **vars(replace(round_, validation_loss=loss))})

    try:
        if plan.workers == 1:
            torch.set_num_threads(1)
            feed.trainer(device=torch.device("cuda" if plan.use_gpu else "cpu")).learn(course, seconds, report)
        else:
            work = partial(_learn_together, feed, course, seconds)
            for round_ in on_workers([work], plan, seconds, storage.join(folder, uuid.uuid4().hex))[0]:
                report(round_)
    except (ArithmeticError, ValueError):  # diverged, or settings that do not go together
        ray.tune.report({"round": len(losses) + 1, "loss": FAILED})


def _learn_together(feed: Feed, course: Course, seconds: float, plan: WorkerPlan) -> list[Round]:
    return worker_trainer(feed, plan).learn(course, seconds)[1]
