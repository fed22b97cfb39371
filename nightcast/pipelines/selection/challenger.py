"""From trained networks to tonight's forecaster, with the backtest that chose it."""

import math
from dataclasses import dataclass, replace

from nightcast.pipelines.forecasting.forecaster import FORECASTER, Forecaster, Scorecard, blend, stretch
from nightcast.pipelines.forecasting.member import BASELINE, Member
from nightcast.pipelines.metrics import plain, scores
from nightcast.pipelines.selection.backtest import Backtest, Runner, forecast_members, run_backtest
from nightcast.pipelines.selection.ensemble import calibrate, choose_weights
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.syllabus import Syllabus

KEPT_KEYS = {"data", "horizon", "quantiles", "origin", "models"}


@dataclass(frozen=True)
class Challenger:
    forecaster: Forecaster
    backtest: Backtest  # of every member, and of the forecaster
    syllabus: Syllabus
    results: dict[str, Result]


def select(
    syllabus: Syllabus, results: dict[str, Result], run: Runner = forecast_members, cpu_seconds: float = math.inf
) -> Challenger:
    """Backtest the members, then weigh and calibrate those whose forecast of the whole panel fits in `cpu_seconds`."""
    config, schema = syllabus.config, syllabus.schema
    trained = {course.member.name: course.member for course in syllabus.courses}
    trained = {name: member for name, member in trained.items() if name in results and not results[name].error}

    def members(stage: str) -> dict[str, Member]:
        networks = {name: replace(member, weights=getattr(results[name], stage)) for name, member in trained.items()}
        return networks | syllabus.local_members

    backtest = run_backtest(members("held_out"), syllabus.sample, schema, syllabus.offsets, run)
    names = [name for name in config.models if name in backtest.forecasts] or [BASELINE]
    weights = _affordable_weights(backtest, names, cpu_seconds / syllabus.survey.series)
    blended = blend(backtest.forecasts, weights)
    calibration = calibrate(backtest, blended)
    forecasts = backtest.forecasts | {FORECASTER: stretch(blended, calibration[backtest.step - 1])}
    backtest = replace(backtest, forecasts=forecasts)
    kept = config.model_dump(mode="json", include=KEPT_KEYS)
    forecaster = Forecaster(
        schema=schema,
        members=members("final"),
        weights=weights,
        calibration=calibration,
        trained_through=syllabus.survey.origin,
        held_out=syllabus.offsets[0],
        held_out_weights={name: results[name].held_out for name in trained},
        scorecard=_scorecard(backtest, members("final").get("timesnet")),
        config=kept | {"data": kept["data"] | {"path": ""}},
    )
    return Challenger(forecaster, backtest, syllabus, results)


def _affordable_weights(backtest: Backtest, names: list[str], seconds_per_series: float) -> dict[str, float]:
    weights = choose_weights(backtest, names)
    while len(weights) > 1 and sum(backtest.cost[name] for name in weights) > seconds_per_series:
        dearest = max(weights, key=lambda name: backtest.cost[name] / weights[name])
        names = [name for name in names if name != dearest]
        weights = choose_weights(backtest, names)
    return weights


def _scorecard(backtest: Backtest, timesnet: Member | None) -> Scorecard:
    terms = {name: backtest.terms(forecast) for name, forecast in backtest.forecasts.items()}
    models = {name: plain(scores(each).iloc[0]) for name, each in terms.items()}
    by_step = scores(terms[FORECASTER], backtest.step).reindex(range(1, backtest.schema.horizon + 1))
    periods = []
    if timesnet:
        from nightcast.pipelines.forecasting.network import found_periods  # torch is slow to import

        periods = found_periods(timesnet, backtest.sample, backtest.schema)
    return Scorecard(
        models=dict(sorted(models.items(), key=lambda item: (item[1]["sql"] or 0, item[1]["mae"] or 0))),
        mase_by_step=list(plain(by_step["mase"]).values()),
        coverage_by_step=list(plain(by_step["coverage"]).values()),
        periods=periods,
    )
