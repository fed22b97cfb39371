"""Tonight's challenger: tuned if that is due, trained within the budget, backtested and weighed."""

from functools import partial

import ray

from ..cluster import WorkerPlan, await_workers
from ..core.errors import InputError, one_line
from ..core.run import Run
from ..core.words import counted
from ..lifecycle.session import folder_of
from ..tracking.tracker import Tracker
from ..training.results import Result
from ..training.sizing import LAPTOP
from .config import ForecastConfig
from .forecaster import TrainedForecaster
from .members.kinds import needs_training
from .notes import dropouts
from .policy import has_passed
from .reading import Input
from .selection.backtest_on_ray import forecast_on_ray
from .selection.challenger import Challenger, select
from .selection.gate import unfit
from .training_setup import Settings, TrainingSetup, set_up_training
from .tuning import last_search, search_settings

CLOSING_SECONDS = 8  # that the backtest, tracking and publishing take on any panel
SUMS_SECONDS = 10  # for their backtest
FORECAST_SECONDS = 6e-6  # of one CPU, to forecast one step of one target with a few members and write it
MEMBERS_SHARE = 0.7  # of the time after training; the backtest, the tables and their checks take the rest
LEAST_TRAINING = 0.2  # share of the budget, however long the other stages take


def train_challenger(
    run: Run[ForecastConfig], tracker: Tracker, data: Input, champion: TrainedForecaster | None
) -> Challenger | None:
    """None if no network could be trained and the champion can forecast instead."""
    config, survey = run.config, data.survey
    plan = await_workers(run) if needs_training(config) else LAPTOP
    setup = set_up_training(config, survey, data.sample, _tuned(run, tracker, data, plan), champion, plan)
    results = _train(run, data, setup) if setup.learners else {}
    if setup.learners and not any(result.is_trained for result in results.values()):
        if champion and not unfit(champion, config, survey):
            run.degrade("No network could be trained, so the champion made the forecast.")
            return None
        run.degrade("No network could be trained, so only methods that need no training competed.")
    with run.stage("backtest", f"Backtesting {len(data.sample):,} series from {counted(len(setup.offsets), 'origin')}"):
        # A panel too large for its budget overruns it anyway, and a poor forecast would not mend that.
        seconds = max(MEMBERS_SHARE * _time_left(run), 0.25 * config.time_budget, run.seconds.get("ingest", 0))
        return select(setup, results, partial(forecast_on_ray, config), seconds * ray.cluster_resources()["CPU"])


def _tuned(run: Run[ForecastConfig], tracker: Tracker, data: Input, plan: WorkerPlan) -> Settings:
    search, every = last_search(run.config, data.survey), run.config.tune.every
    if every is not None and (search is None or has_passed(data.survey, search.origin_step, every)):
        try:
            search = search_settings(run, tracker, data, plan)
        except InputError:
            raise
        except Exception as error:
            run.degrade(f"Tuning failed: {one_line(error)}")
    return search.best() if search else {}


def _train(run: Run[ForecastConfig], data: Input, setup: TrainingSetup) -> dict[str, Result]:
    from ..training.train import train  # these are slow to import
    from .fitting import fit_learners

    config, plan = run.config, setup.facts.plan
    points = data.survey.series * len(config.data.targets) * config.horizon
    reserve = CLOSING_SECONDS + 0.045 * config.time_budget + points * FORECAST_SECONDS / ray.cluster_resources()["CPU"]
    reserve += SUMS_SECONDS * bool(config.totals or config.cumulative)
    seconds = max(_time_left(run) - reserve, LEAST_TRAINING * config.time_budget) * setup.effort
    names = ", ".join(name for name, each in setup.learners.items() if not each.optional)
    shares = {name: each.share for name, each in setup.learners.items()}
    start = ", from the champion's weights" if setup.warm else ""
    with run.stage("train", f"Training {names} on {plan} for up to {seconds:.0f} s{start}"):
        try:
            fit = partial(fit_learners, setup)
            results = train(data.blocks, fit, shares, plan, seconds, folder_of(run, "checkpoints"), run.say)
        except Exception as error:
            run.degrade(f"Training failed: {one_line(error)}")
            return {}
    run.warn(*dropouts(results))
    if unreached := [name for name, result in results.items() if result.is_untried]:
        run.say(f"The budget left no time for {', '.join(unreached)}, which learn more slowly")
    return results


def _time_left(run: Run[ForecastConfig]) -> float:
    return run.config.time_budget - run.working
