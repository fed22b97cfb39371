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

from ...models.training import Diverged
from ...models.workers import WorkerFailed, together
from ..cluster.devices import GpuFailed, try_gpu
from ..cluster.workers import WorkerPlan, most_workers
from ..core import storage
from ..core.config import Config, Range
from ..core.errors import InputError, one_line
from ..core.run import Run
from .ray_train import on_workers
from .results import Curve, OnRound
from .searches import Search
from .train import Feed, this_worker
from .worker import Worker

FAILED = 1e9  # the loss that the searcher is told of a trial that diverged
TURNS = 5  # trials that each slot has time to finish; ASHA makes room for more
GRACE = 4  # a trial is first judged after one in so many of its rounds
TRIALS_PER_GPU = 4  # one network of these sizes leaves most of a GPU idle
GIB_PER_TRIAL = 6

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
    whole: WorkerPlan,
) -> Search:
    """Go on with `search`. `on_trial` is given it whenever a trial has ended. `folder` holds Ray's files meanwhile.

    `whole` is what `await_workers` gave. If one of its GPUs cannot be used, the search ends in `GpuFailed`.
    """
    config = run.config
    feed = Feed.of(blocks)
    shared = ray.put(trial)
    slots = partial(_slots, config, whole)
    plan = WorkerPlan(config.tune.workers_per_trial, 1, whole.use_gpu)
    resources = _resources(config, whole)
    if not slots():
        raise InputError(f"`tune.workers_per_trial` is {plan.workers}, more than the cluster has room for. Lower it.")

    def record(model: Tunable, settings: Settings, reports: list[dict[str, Any]]) -> None:
        nonlocal search
        curve = [(each["step"], each["training_loss"], each["validation_loss"]) for each in reports if "step" in each]
        if curve:
            run.ran_on(plan.device)
        run.degrade(
            *(f"A trial of {model.name} failed on a GPU: {each['error']}" for each in reports if "error" in each)
        )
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
            _run_trials(config, model, one, done, partial(record, model), slots, plan, resources, seconds, folder)
    return search


def _slots(config: Config, whole: WorkerPlan) -> int:
    """How many trials may run at once. The panel is materialised, so they may take every CPU."""
    room = most_workers(use_gpu=whole.use_gpu)
    if config.workers:
        room = min(room, config.workers * (1 if whole.use_gpu else whole.cpus_per_worker))
    return room * _packed(config, whole) // config.tune.workers_per_trial


def _packed(config: Config, whole: WorkerPlan) -> int:
    """How many trials share a GPU, each with a CPU of its own. NCCL needs a whole GPU for each worker."""
    if not whole.use_gpu or config.tune.workers_per_trial > 1:
        return 1
    return max(min(TRIALS_PER_GPU, whole.cpus_per_worker, int(whole.gpu_memory // GIB_PER_TRIAL)), 1)


def _resources(config: Config, whole: WorkerPlan) -> dict[str, float]:
    """Of one trial."""
    if config.tune.workers_per_trial > 1:  # it only directs its workers, and must leave the CPUs to them
        return {"memory": 1}
    return {"CPU": 1, "GPU": whole.use_gpu / _packed(config, whole)}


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
    resources: dict[str, float],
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
            run_config=ray.tune.RunConfig(
                name="tune", storage_path=private.name, verbose=0, callbacks=[recorder], stop=recorder.stopper
            ),
        ).fit()
    finally:
        private.cleanup()
        storage.remove(folder)
    if recorder.stopper.unusable:
        raise GpuFailed(recorder.stopper.unusable)


class _WhenUnusable(ray.tune.Stopper):
    """Ends the search once a trial has found that its GPU cannot be used."""

    unusable: str | None = None

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        return bool(self.unusable)


class _Recorder(ray.tune.Callback):
    """Passes on each trial as it ends, so that a search that is killed loses only those under way."""

    def __init__(self, record: Callable[[dict[str, Any], list[dict[str, Any]]], None]) -> None:
        self.record = record
        self.stopper = _WhenUnusable()
        self.reports: dict[str, tuple[dict[str, Any], list[dict[str, Any]]]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {}  # Tune pickles its callbacks, for a way of resuming that is not used here

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, result: dict[str, Any], **info: Any) -> None:
        self.stopper.unusable = result.get("unusable", self.stopper.unusable)
        self.reports.setdefault(trial.trial_id, (trial.config, []))[1].append(result)

    def on_trial_complete(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        self._pass_on(*self.reports.pop(trial.trial_id, (trial.config, [])))

    on_trial_error = on_trial_complete

    def on_experiment_end(self, trials: Any, **info: Any) -> None:
        for cut_short in self.reports.values():
            self._pass_on(*cut_short)

    def _pass_on(self, settings: Settings, reports: list[dict[str, Any]]) -> None:
        if not self.stopper.unusable:  # or the searcher would blame the settings
            self.record(settings, reports)


def _run_trial(
    feed: Feed, shared: ray.ObjectRef, name: str, seconds: float, plan: WorkerPlan, folder: str, settings: Settings
) -> None:
    losses: list[float] = []

    def report(curve: Curve, *_: Any) -> None:
        for step, training, validation in curve[len(losses) :]:
            losses.append(validation if math.isfinite(validation) else FAILED)
            point = {"step": step, "training_loss": training, "validation_loss": validation}
            ray.tune.report({"round": len(losses), "loss": min(losses), **point})

    def alone() -> Curve:
        if plan.use_gpu and (fault := try_gpu().fault):
            raise GpuFailed(fault)
        torch.set_num_threads(1)
        return ray.get(shared)(feed.worker(device="cuda" if plan.use_gpu else "cpu"), name, settings, seconds, report)

    def on_each(plan: WorkerPlan) -> Curve | WorkerFailed:
        try:
            with together():
                return ray.get(shared)(this_worker(feed, plan), name, settings, seconds, None)
        except WorkerFailed as error:  # if it were raised, Ray Train would start the workers again
            return error

    def on_several() -> Curve:
        (outcome,) = on_workers([on_each], plan, seconds, storage.join(folder, uuid.uuid4().hex))
        if not isinstance(outcome, WorkerFailed):
            return outcome
        if plan.use_gpu and not str(outcome).startswith((Diverged.__name__, ValueError.__name__)):
            raise outcome
        return [(0, math.nan, math.nan)]

    ending: dict[str, Any] = {"loss": FAILED, "finished": True}
    try:
        report(alone() if plan.workers == 1 else on_several())
        ending["loss"] = min(losses)
    except (ArithmeticError, ValueError):  # diverged, or settings that do not go together
        pass
    except GpuFailed as error:
        ending["unusable"] = str(error)
    except Exception as error:
        if not plan.use_gpu:
            raise
        ending["error"] = one_line(error)
    ray.tune.report({"round": len(losses) + 1, **ending})


def _domain(values: Range | list[Any]) -> Any:
    if isinstance(values, list):
        return ray.tune.choice(values)
    if isinstance(values.low, int) and isinstance(values.high, int):
        return (ray.tune.lograndint if values.log else ray.tune.randint)(values.low, values.high + 1)
    return (ray.tune.loguniform if values.log else ray.tune.uniform)(values.low, values.high)


def _holds(values: Range | list[Any], value: Any) -> bool:
    return value in values if isinstance(values, list) else values.low <= value <= values.high
