"""Tonight's challenger: tuned if that is due, trained within the budget, backtested and weighed."""

from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray

from ...cluster import WorkerPlan, await_workers
from ...core.errors import InputError, one_line
from ...core.run import Run
from ...core.words import counted
from ...inference.mapping import map_tables
from ...ingest.survey import Survey
from ...lifecycle.session import folder_of
from ...tracking.tracker import Tracker
from ...training.results import Curve, OnRound, Result, dropouts
from ...training.searches import Search, latest_search, open_search
from ...training.sizing import LAPTOP
from ...training.worker import Worker
from ..adjustments.normal import NormalPanel
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.reading import Input
from ..inputs.schema import Schema
from ..members.kinds import gains_from_gpus, kind_of, needs_training
from ..members.learner import Learner
from ..members.member import Member
from .backtest import Forecasts, forecast_members
from .challenger import Challenger, select
from .gate import unfit
from .setup import Settings, TrainingSetup, set_up_training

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
    if every is not None and (
        search is None or data.survey.calendar.has_passed(every, search.origin_step, data.survey.origin)
    ):
        try:
            search = search_settings(run, tracker, data, plan)
        except InputError:
            raise
        except Exception as error:
            run.degrade(f"Tuning failed: {one_line(error)}")
    return search.best() if search else {}


def _train(run: Run[ForecastConfig], data: Input, setup: TrainingSetup) -> dict[str, Result]:
    from ...training.train import train  # these are slow to import
    from .fitting import fit_learners

    config, plan = run.config, setup.circumstances.plan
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


def last_search(config: ForecastConfig, survey: Survey) -> Search | None:
    return latest_search(config, _task(config, survey), survey.origin)


def search_settings(run: Run[ForecastConfig], tracker: Tracker, data: Input, plan: WorkerPlan | None = None) -> Search:
    from ...training.tune import Tunable, tune  # slow to import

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
        Tunable(name, learner.search_space(), learner.all_settings(), learner.share, learner.rounds)
        for name, learner in setup.learners.items()
    ]
    return tune(run, data.blocks, models, partial(_trial, setup), begun, on_trial, folder_of(run, "trials"), plan)


def _task(config: ForecastConfig, survey: Survey) -> dict[str, Any]:
    return {"targets": config.data.targets, "horizon": config.horizon, "frequency": survey.calendar.frequency}


def _trial(
    setup: TrainingSetup, worker: Worker, name: str, tried: dict[str, Any], seconds: float, on_round: OnRound | None
) -> Curve:
    learner = kind_of(name).propose(name, setup.config.settings.get(name, {}) | tried, setup.circumstances)
    assert isinstance(learner, Learner)
    return learner.learn(setup.data_for(worker), seconds, on_round)[1]


LEAST_POINTS = 15_000  # per task: fewer cost less than starting it


def forecast_on_ray(
    config: ForecastConfig,
    members: dict[str, Member],
    panel: NormalPanel,
    schema: Schema,
    series: np.ndarray,
    origins: np.ndarray,
) -> Forecasts:
    points = len(series) * len(schema.targets) * max(schema.horizon, 15)  # reading a context costs as much as 15 steps
    tasks = min(points // LEAST_POINTS, len(series), int(ray.cluster_resources()["CPU"]))
    if tasks <= 1:
        return forecast_members(members, panel, schema, series, origins)

    def forecast(windows: pa.Table) -> pa.Table:
        chosen = windows["window"].to_numpy()
        forecasts = forecast_members(members, panel, schema, series[chosen], origins[chosen])
        for name, (quantiles, seconds) in forecasts.items():
            windows = windows.append_column(
                name, pa.FixedSizeListArray.from_arrays(quantiles.ravel(), quantiles[0].size)
            )
            windows = windows.append_column(f"{name} seconds", [np.full(len(chosen), seconds / len(chosen))])
        return windows

    parts = [pa.table({"window": part}) for part in np.array_split(np.arange(len(series)), tasks)]
    done = map_tables(ray.data.from_arrow(parts), forecast, gpus=gains_from_gpus(config, members))
    table = pa.concat_tables(done).sort_by("window")
    shape = len(series), schema.horizon, len(schema.targets), len(schema.levels) + 1
    return {
        name: (
            table[name].combine_chunks().flatten().to_numpy().reshape(shape),
            table[f"{name} seconds"].to_numpy().sum(),
        )
        for name in members
    }
