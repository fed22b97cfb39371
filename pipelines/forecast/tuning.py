"""Searching the learners' settings, and finding what earlier searches found."""

from functools import partial
from typing import Any

from ..cluster import WorkerPlan, await_workers
from ..core.errors import InputError
from ..core.run import Run
from ..ingest.survey import Survey
from ..lifecycle.session import folder_of
from ..tracking.tracker import Tracker
from ..training.results import Curve, OnRound
from ..training.searches import Search, latest_search, open_search
from ..training.worker import Worker
from .config import ForecastConfig
from .members.kinds import kind_of, needs_training
from .members.member import Learner
from .reading import Input
from .training_setup import TrainingSetup, set_up_training


def last_search(config: ForecastConfig, survey: Survey) -> Search | None:
    return latest_search(config, _task(config, survey), survey.origin)


def search_settings(run: Run[ForecastConfig], tracker: Tracker, data: Input, plan: WorkerPlan | None = None) -> Search:
    from ..training.tune import Tunable, tune  # slow to import

    config, survey = run.config, data.survey
    if not needs_training(config):
        raise InputError("None of `models` has settings to tune. Add a network.")
    plan = plan or await_workers(run)
    setup = set_up_training(config, survey, data.sample, plan=plan)
    begun, uri = open_search(config, _task(config, survey), survey.origin, data.source.fingerprint)

    def on_trial(search: Search, curve: Curve) -> None:
        search.save(uri)
        name, settings, loss = (search.trials[-1][key] for key in ("model", "settings", "loss"))
        logged = {"parameters": {"model": name, **settings}, "metrics": {"loss": loss}, "curve": curve}
        tracker.log_child(f"{name} trial {len(search.trials_of(name))}", "trial", failed=loss is None, **logged)

    models = [
        Tunable(name, learner.search_space(), learner.parameters(), learner.share, learner.rounds)
        for name, learner in setup.learners.items()
    ]
    return tune(run, data.blocks, models, partial(_trial, setup), begun, on_trial, folder_of(run, "trials"), plan)


def _task(config: ForecastConfig, survey: Survey) -> dict[str, Any]:
    return {"targets": config.data.targets, "horizon": config.horizon, "frequency": survey.calendar.frequency}


def _trial(
    setup: TrainingSetup, worker: Worker, name: str, tried: dict[str, Any], seconds: float, on_round: OnRound | None
) -> Curve:
    learner = kind_of(name).propose(name, setup.config.settings.get(name, {}) | tried, setup.facts)
    assert isinstance(learner, Learner)
    return learner.learn(setup.data_for(worker), seconds, on_round)[1]
