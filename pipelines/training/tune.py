"""Ray Tune over each model's space: Optuna proposes, ASHA stops the laggards, the held-out stretch decides."""

import math
import os
import tempfile
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import optuna
import ray
import ray.tune
import torch
from ray.data import Dataset
from ray.tune.schedulers import ASHAScheduler, TrialScheduler
from ray.tune.search import ConcurrencyLimiter
from ray.tune.search.optuna import OptunaSearch

from ...models.workers import WorkerFailed, together
from ..cluster import WorkerPlan, await_workers
from ..cluster.devices import try_gpu
from ..cluster.workers import most_workers
from ..core import storage
from ..core.config import Config, Range
from ..core.errors import InputError
from ..core.run import Run
from .ray_train import on_workers
from .results import Curve, OnRound
from .searches import Search
from .train import Feed, this_worker
from .worker import Worker

FAILED = 1e9  # the loss that the searcher is told of a trial that diverged
TURNS = 5  # trials that each slot has time to finish; ASHA makes room for more
GRACE = 4  # a trial is first judged after one in so many of its rounds

Space = dict[str, Range | list[Any]]
Settings = dict[str, Any]
# Trains the named model with some settings for so many seconds, and returns its curve.
Trial = Callable[[Worker, str, Settings, float, OnRound | None], Curve]


@dataclass(frozen=True)
class Tunable:
    name: str
    space: Space  # the model's own, which `tune.space` in the config replaces
    defaults: Settings
    share: float  # of the time
    rounds: int  # of validation in a whole trial

    def is_default(self, tried: Settings) -> bool:
        return tried.items() <= self.defaults.items()


def tune(
    run: Run[Config],
    blocks: Dataset,
    models: Sequence[Tunable],
    trial: Trial,
    search: Search,
    on_trial: Callable[[Search, Curve], None],
    folder: str,
    whole: WorkerPlan | None = None,
) -> Search:
    """Go on with `search`. `on_trial` is given it whenever a trial has ended. `folder` holds Ray's files meanwhile.

    `whole` is what `await_workers` gave, if the caller has waited already.
    """
    config = run.config
    feed = Feed.of(blocks)
    shared = ray.put(trial)
    whole = whole or await_workers(run)
    slots = partial(_slots, config, whole)
    plan = WorkerPlan(config.tune.workers_per_trial, 1, whole.use_gpu)
    if not slots():
        raise InputError(f"`tune.workers_per_trial` is {plan.workers}, more than the cluster has room for. Lower it.")

    def record(model: Tunable, settings: Settings, reports: list[dict[str, Any]]) -> None:
        nonlocal search
        curve = [(each["step"], each["training_loss"], each["validation_loss"]) for each in reports if "step" in each]
        loss = min((loss for _, _, loss in curve if math.isfinite(loss)), default=None)
        ended = {
            "model": model.name,
            "settings": settings,
            "loss": loss,
            "default": model.is_default(settings),
            "stopped": not any("finished" in each for each in reports),
        }
        search = replace(search, trials=[*search.trials, ended])
        on_trial(search, curve)

    deadline = time.monotonic() + config.tune.time_budget - run.seconds.get("tune", 0)  # the caller may have used some
    shares = [model.share for model in models]
    for number, model in enumerate(models):
        name = model.name
        seconds = max(deadline - time.monotonic(), 1) * model.share / sum(shares[number:])
        trial_seconds = min(config.tune.time_budget / TURNS, 0.6 * config.time_budget) * model.share / sum(shares)
        with run.stage("tune", f"Tuning {name} for up to {seconds:.0f} s, {slots()} trials at a time"):
            one = partial(_run_trial, feed, shared, name, trial_seconds, plan, folder)
            done = search.trials_of(name)
            _run_trials(config, model, one, done, partial(record, model), slots, plan, seconds, folder)
    return search


def _slots(config: Config, whole: WorkerPlan) -> int:
    """How many trials may run at once. The panel is materialised, so they may take every CPU."""
    room = most_workers(use_gpu=whole.use_gpu)
    if config.workers:
        room = min(room, config.workers * (1 if whole.use_gpu else whole.cpus_per_worker))
    return room // config.tune.workers_per_trial


class _Growing(ConcurrencyLimiter):
    """Asks anew before each trial how many may run, so that a search uses machines as they arrive."""

    def __init__(self, searcher: Any, slots: Callable[[], int]) -> None:
        super().__init__(searcher, slots())
        self.slots = slots

    def suggest(self, trial_id: str) -> Any:
        self.max_concurrent = max(self.slots(), 1)
        return super().suggest(trial_id)


class _SparingDefaults(ASHAScheduler):
    """Never stops the defaults, as the other trials' gain is measured against them."""

    def __init__(self, model: Tunable) -> None:
        super().__init__("round", max_t=model.rounds + 2, grace_period=model.rounds // GRACE, reduction_factor=2)
        self.model = model

    def on_trial_result(self, tune_controller: Any, trial: Any, result: dict[str, Any]) -> str:
        decision = super().on_trial_result(tune_controller, trial, result)
        return TrialScheduler.CONTINUE if self.model.is_default(trial.config) else decision


def _run_trials(
    config: Config,
    model: Tunable,
    trial: Callable[[dict[str, Any]], None],
    done: list[dict[str, Any]],
    record: Callable[[dict[str, Any], list[dict[str, Any]]], None],
    slots: Callable[[], int],
    plan: WorkerPlan,
    seconds: float,
    folder: str,
) -> None:
    unfixed = {key: values for key, values in model.space.items() if key not in config.settings.get(model.name, {})}
    space = config.tune.space.get(model.name, unfixed)
    if not space or len(done) >= config.tune.trials:
        return
    known: dict[str, Any]
    if done:
        known = {"points_to_evaluate": [each["settings"] for each in done]}
        known["evaluated_rewards"] = [FAILED if each["loss"] is None else each["loss"] for each in done]
    else:  # the defaults go first, so that a search can only keep or better them
        defaults = {key: model.defaults[key] for key in space}
        known = {"points_to_evaluate": [defaults] if all(_holds(space[key], defaults[key]) for key in space) else []}
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.TPESampler(n_startup_trials=5, seed=config.seed + len(done))
    os.environ.update(TUNE_DISABLE_SIGINT_HANDLER="1", TUNE_DISABLE_AUTO_CALLBACK_LOGGERS="1")
    # A trial of several workers only directs them, and must leave the CPUs to them.
    resources: dict[str, float] = {"memory": 1} if plan.workers > 1 else {"CPU": 1, "GPU": int(plan.use_gpu)}
    # Tune pickles the config, passwords and all. No trial has a checkpoint, so only the driver needs the folder.
    private = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    recorder = _Recorder(record)
    can_stop_early = model.rounds >= GRACE and plan.workers == 1  # several workers report only at their end
    try:
        ray.tune.Tuner(
            ray.tune.with_resources(lambda settings: trial(settings), resources),
            param_space={key: _domain(values) for key, values in space.items()},
            tune_config=ray.tune.TuneConfig(
                metric="loss",
                mode="min",
                search_alg=_Growing(OptunaSearch(sampler=sampler, **known), slots),
                scheduler=_SparingDefaults(model) if can_stop_early else None,
                num_samples=config.tune.trials - len(done),
                time_budget_s=seconds,
                reuse_actors=True,
            ),
            run_config=ray.tune.RunConfig(name="tune", storage_path=private.name, verbose=0, callbacks=[recorder]),
        ).fit()
    finally:
        private.cleanup()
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


def _run_trial(
    feed: Feed, shared: ray.ObjectRef, name: str, seconds: float, plan: WorkerPlan, folder: str, settings: Settings
) -> None:
    losses: list[float] = []

    def report(curve: Curve, *_: Any) -> None:
        for step, training, validation in curve[len(losses) :]:
            losses.append(validation if math.isfinite(validation) else FAILED)
            point = {"step": step, "training_loss": training, "validation_loss": validation}
            ray.tune.report({"round": len(losses), "loss": min(losses), **point})

    def on_several(plan: WorkerPlan) -> Curve:
        try:
            with together():
                return ray.get(shared)(this_worker(feed, plan), name, settings, seconds, None)
        except WorkerFailed:  # starting the workers again would only repeat it
            return [(0, math.nan, math.nan)]

    try:
        if plan.workers == 1:
            torch.set_num_threads(1)
            worker = feed.worker(device="cuda" if plan.use_gpu and not try_gpu().fault else "cpu")
            report(ray.get(shared)(worker, name, settings, seconds, report))
        else:
            report(on_workers([on_several], plan, seconds, storage.join(folder, uuid.uuid4().hex))[0])
        loss = min(losses)
    except (ArithmeticError, ValueError):  # diverged, or settings that do not go together
        loss = FAILED
    ray.tune.report({"round": len(losses) + 1, "loss": loss, "finished": True})


def _domain(values: Range | list[Any]) -> Any:
    if isinstance(values, list):
        return ray.tune.choice(values)
    if isinstance(values.low, int) and isinstance(values.high, int):
        return (ray.tune.lograndint if values.log else ray.tune.randint)(values.low, values.high + 1)
    return (ray.tune.loguniform if values.log else ray.tune.uniform)(values.low, values.high)


def _holds(values: Range | list[Any], value: Any) -> bool:
    return value in values if isinstance(values, list) else values.low <= value <= values.high
