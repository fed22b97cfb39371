"""A new model for a task: tuned if that is due, trained within the budget, blended and registered."""

from dataclasses import replace
from functools import partial

from ray.data import Dataset

from ..cluster.arrival import again_on_cpus, await_workers
from ..cluster.nodes import free_cpus
from ..cluster.workers import WorkerPlan
from ..core.errors import InputError, one_line
from ..core.run import Run
from ..lifecycle.session import folder_of
from ..tracking.champion import Champion, register
from ..tracking.searches import log_search
from ..tracking.tracker import Tracker
from ..training import budget
from ..training.results import Result
from ..training.searches import Search, Subject, search_when_due
from .config import NETWORK, TaskConfig
from .fitting import ROUNDS, fit_network, trained, trial
from .kinds import applicable
from .model import TaskModel, TrainingData
from .reading import Input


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
    config = run.config
    members = config.members(kind.task)
    chosen = applicable(kind, config.settings)
    result = Result()
    with run.stage("plan"):
        model, training = kind.plan(config, data, chosen)
    if tune and NETWORK not in members:
        raise InputError(f"Only {NETWORK} has settings to tune. Add it to `models`.")
    if NETWORK in members:
        found = _tuned(run, tracker, model, training, blocks, data, fingerprint, now=tune)
        model = replace(model, settings=model.settings | found | chosen)
        try:
            result = again_on_cpus(run, await_workers(run), partial(_train, run, model, training, blocks, data))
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


def _train(
    run: Run[TaskConfig], model: TaskModel, training: TrainingData, blocks: Dataset, data: Input, plan: WorkerPlan
) -> Result:
    from ..training.train import train  # slow to import

    config = run.config
    seconds = budget.task_training_seconds(run, applying=data.steps * model.step_seconds / free_cpus())
    with run.stage("train", f"Training {NETWORK} on {plan} for up to {seconds:.0f} s"):
        fit = partial(fit_network, model, training, config.seed)
        folder = folder_of(run, "checkpoints")
        result = trained(train(blocks, fit, {NETWORK: 1.0}, plan, seconds, folder, run.say, warn=run.warn))
        run.ran_on(plan.device)
    return result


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
    config = run.config
    about = {"task": model.task, "targets": config.data.targets, "frequency": data.survey.calendar.frequency}
    subject = Subject(about, data.survey, fingerprint)

    def search_on(plan: WorkerPlan) -> Search:
        from ..training.tune import Tunable, tune  # slow to import

        space = applicable(type(model), config.tune.space)
        space.pop("context_length", None)  # the model's gap patterns and shapes are already cut to it
        keys = config.tune.model_copy(update={"space": {NETWORK: space} if space else {}})
        searching = replace(run, config=config.model_copy(update={"tune": keys}))
        tunable = Tunable(NETWORK, dict(model.head.search_space), model.settings, 1.0, ROUNDS)
        run_trial = partial(trial, model, training, config.seed)
        begun, on_trial = subject.open(config, tracker.log_child)
        search = tune(searching, blocks, [tunable], run_trial, begun, on_trial, folder_of(run, "trials"), plan)
        log_search(tracker, search)
        return search

    def search_anew() -> Search:
        return again_on_cpus(run, await_workers(run), search_on)

    search = search_anew() if now else search_when_due(run, subject, search_anew)
    return search.best().get(NETWORK, {}) if search else {}
