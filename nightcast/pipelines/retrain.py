"""Tonight's challenger: tuned if that is due, trained within the budget, backtested and weighed."""

import ray
from ray.data import Dataset

from nightcast.pipelines import storage
from nightcast.pipelines.cluster import plan_workers
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.night import Night
from nightcast.pipelines.policy import has_passed
from nightcast.pipelines.selection.backtest_runner import forecast_on_ray
from nightcast.pipelines.selection.challenger import Challenger, select
from nightcast.pipelines.selection.gate import unfit
from nightcast.pipelines.tracking.tracker import Tracker
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.searches import latest_search
from nightcast.pipelines.training.syllabus import Settings, Syllabus, plan_syllabus

AFTERWARDS = 12  # seconds that the backtest, tracking and publishing take on any panel
POINT_SECONDS = 1e-5  # of one CPU, to forecast one step of one target with a few members and write it
MEMBERS_SHARE = 0.7  # of the time after training; the backtest, the tables and their checks take the rest
LEAST_TRAINING = 0.2  # share of the budget, however long the other stages take


def train_challenger(night: Night, tracker: Tracker, blocks: Dataset) -> Challenger | None:
    """None if no network could be trained and the champion can forecast instead."""
    config, survey = night.config, night.survey
    champion = night.champion.forecaster if night.champion else None
    syllabus = plan_syllabus(config, survey, night.sample, _tuned(night, tracker, blocks), champion)
    results = _train(night, blocks, syllabus) if syllabus.courses else {}
    if syllabus.courses and all(result.error for result in results.values()):
        if champion and not unfit(champion, config, survey):
            night.faults.append("No network could be trained, so the champion made the forecast.")
            return None
        night.faults.append("No network could be trained, so only methods that need no training competed.")
    with night.stage("backtest", f"Backtesting {len(night.sample):,} series from {len(syllabus.offsets)} origins"):
        seconds = max(MEMBERS_SHARE * _time_left(night), 0.25 * config.time_budget)
        return select(syllabus, results, forecast_on_ray, seconds * ray.cluster_resources()["CPU"])


def _tuned(night: Night, tracker: Tracker, blocks: Dataset) -> Settings:
    search, every = latest_search(night.config, night.survey), night.config.tune.every
    if every is not None and (search is None or has_passed(night, search.origin_step, every)):
        from nightcast.pipelines.training.tune import tune  # slow to import

        try:
            search = tune(night, tracker, blocks)
        except InputError:
            raise
        except Exception as error:
            night.faults.append(f"Tuning failed: {_cause(error)}")
    return search.best() if search else {}


def _train(night: Night, blocks: Dataset, syllabus: Syllabus) -> dict[str, Result]:
    from nightcast.pipelines.training.train import train  # slow to import

    config, plan = night.config, plan_workers(night.config)
    points = night.survey.series * len(config.data.targets) * config.horizon
    reserve = AFTERWARDS + 0.03 * config.time_budget + points * POINT_SECONDS / ray.cluster_resources()["CPU"]
    seconds = max(_time_left(night) - reserve, LEAST_TRAINING * config.time_budget) * syllabus.effort
    names = ", ".join(course.member.name for course in syllabus.courses)
    start = ", from the champion's weights" if syllabus.warm else ""
    with night.stage("train", f"Training {names} on {plan} for up to {seconds:.0f} s{start}"):
        try:
            results = train(blocks, syllabus, plan, seconds, storage.join(night.folder, "checkpoints"))
        except Exception as error:
            night.faults.append(f"Training failed: {_cause(error)}")
            return {}
    night.warnings += [f"{name} dropped out. {result.error}" for name, result in results.items() if result.error]
    return results


def _time_left(night: Night) -> float:
    return night.config.time_budget - night.elapsed + night.seconds.get("tune", 0)  # tuning has its own budget


def _cause(error: Exception) -> str:
    """Ray's errors end with their cause, after a traceback."""
    return storage.redact((str(error).strip().splitlines() or [type(error).__name__])[-1])[:300]
