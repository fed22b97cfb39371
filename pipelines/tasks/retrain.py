"""A new model for a task: tuned if that is due, trained within the budget, blended and registered."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import ray
from ray.data import Dataset

from ..cluster import await_workers
from ..core.errors import InputError, one_line
from ..core.run import Run
from ..forecast.policy import has_passed
from ..lifecycle.session import folder_of
from ..tracking.champion import Champion, register
from ..tracking.tracker import Tracker
from ..training.results import Curve, Result
from ..training.searches import Search, latest_search, open_search
from .config import NETWORK, TaskConfig
from .fitting import ROUNDS, fit_network, trial
from .kinds import applicable
from .model import TaskModel, TrainingData
from .reading import Input

AFTERWARDS = 25  # seconds that blending, tracking and publishing take on any panel
LEAST_TRAINING = 0.2  # share of the budget, however long the other stages take


def train_model(
    run: Run[TaskConfig],
    tracker: Tracker,
    kind: type[TaskModel],
    blocks: Dataset,
    data: Input,
    fingerprint: str,
    *,
    tune: bool,
) -> Champion[TaskModel]:
    config, members, result = run.config, run.config.members(kind.task), Result()
    with run.stage("plan"):
        model, training = kind.plan(config, data, chosen := applicable(kind, config.settings))
    if tune and NETWORK not in members:
        raise InputError(f"Only {NETWORK} has settings to tune. Add it to `models`.")
    if NETWORK in members:
        found = _tuned(run, tracker, model, training, blocks, data, fingerprint, now=tune)
        model = replace(model, settings=model.settings | found | chosen)
        try:
            result = _train(run, model, training, blocks, data)
        except Exception as error:
            if members == [NETWORK]:
                raise
            members = [model.rival]
            run.degrade(f"Training failed, so only {model.rival} was used: {one_line(error)}")
    with run.stage("blend", f"Judging {' and '.join(members)} on held-out data"):
        model = replace(model, network=result.held_out).blended(training, config, members, result.final)
    with run.stage("track"):
        for name in members:
            settings, curve = (model.settings, result.curve) if name == NETWORK else ({}, [])
            metrics = model.scores[name] | {"weight": model.weights.get(name, 0)}
            tracker.log_child(name, "model", parameters={"model": name, **settings}, metrics=metrics, curve=curve)
        return Champion(model, register(tracker, model, True, f"Trained by `nightcast {kind.task}`."))


def _train(run: Run[TaskConfig], model: TaskModel, training: TrainingData, blocks: Dataset, data: Input) -> Result:
    from ..training.train import train  # slow to import

    config, plan = run.config, await_workers(run)
    afterwards = max(AFTERWARDS, 2 * run.working)  # on a slow or busy machine, what was slow so far will be slow again
    reserve = afterwards + data.steps * model.step_seconds / ray.cluster_resources()["CPU"]
    seconds = max(config.time_budget - run.working - reserve, LEAST_TRAINING * config.time_budget)
    with run.stage("train", f"Training {NETWORK} on {plan} for up to {seconds:.0f} s"):
        fit = partial(fit_network, model, training, config.seed)
        return train(blocks, fit, {NETWORK: 1.0}, plan, seconds, folder_of(run, "checkpoints"), run.say)[NETWORK]


def _tuned(
    run: Run[TaskConfig],
    tracker: Tracker,
    model: TaskModel,
    training: TrainingData,
    blocks: Dataset,
    data: Input,
    fingerprint: str,
    *,
    now: bool,
) -> dict[str, object]:
    """The best settings of the last search, which runs first if it is asked for `now` or `tune.every` has passed."""
    config, survey = run.config, data.survey
    about = {"task": model.task, "targets": config.data.targets, "frequency": survey.calendar.frequency}
    search, every = latest_search(config, about, survey.origin), config.tune.every
    if now or (every is not None and (search is None or has_passed(survey, search.origin_step, every))):
        from ..training.tune import Tunable, tune  # slow to import

        begun, uri = open_search(config, about, survey.origin, fingerprint)

        def on_trial(search: Search, curve: Curve) -> None:
            search.save(uri)
            settings, loss = search.trials[-1]["settings"], search.trials[-1]["loss"]
            logged = {"parameters": {"model": NETWORK, **settings}, "metrics": {"loss": loss}, "curve": curve}
            tracker.log_child(f"{NETWORK} trial {len(search.trials)}", "trial", failed=loss is None, **logged)

        tunable = Tunable(NETWORK, dict(model.head.search_space), model.settings, 1.0, ROUNDS)
        run_trial = partial(trial, model, training, config.seed)
        space = applicable(type(model), config.tune.space)
        space.pop("context_length", None)  # the model's gap patterns and shapes are already cut to it
        keys = config.tune.model_copy(update={"space": {NETWORK: space} if space else {}})
        searching = replace(run, config=config.model_copy(update={"tune": keys}))
        with nullcontext() if now else run.despite("Tuning failed"):
            search = tune(searching, blocks, [tunable], run_trial, begun, on_trial, folder_of(run, "trials"))
    return search.best().get(NETWORK, {}) if search else {}
