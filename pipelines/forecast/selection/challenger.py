"""From trained members to tonight's forecaster, with the backtest that chose it."""

import math
from dataclasses import dataclass, replace

from ....models.registry import BASELINE
from ...training.results import Result
from ..forecaster import FORECASTER, Scorecard, TrainedForecaster, blend, stretch
from ..members.member import Member
from ..metrics import METRICS, plain, scores
from ..training_setup import TrainingSetup
from .backtest import Backtest, Runner, forecast_members, run_backtest
from .blending import calibrate, choose_weights

KEPT_KEYS = {"data", "horizon", "quantiles", "origin", "models"}


@dataclass(frozen=True)
class Challenger:
    forecaster: TrainedForecaster
    backtest: Backtest  # of every member, and of the forecaster
    setup: TrainingSetup
    results: dict[str, Result]

    def scores(self, model: str) -> dict[str, float | None]:
        """Empty if the model dropped out."""
        found = self.forecaster.scorecard.models.get(model)
        return {name: found[name] for name in METRICS} if found else {}


def select(
    setup: TrainingSetup, results: dict[str, Result], run: Runner = forecast_members, cpu_seconds: float = math.inf
) -> Challenger:
    """Backtest the members, then weigh and calibrate those whose forecast of the whole panel fits in `cpu_seconds`."""
    config, schema = setup.config, setup.schema
    trained = [name for name in setup.learners if name in results and not results[name].error]
    untrained = {name: each.member for name, each in setup.candidates.items() if name not in setup.learners}

    def members(stage: str) -> dict[str, Member]:
        learnt = {name: getattr(results[name], stage) for name in trained}
        return {name: replace(setup.learners[name].member, weights=learnt[name]) for name in trained} | untrained

    backtest = run_backtest(members("held_out"), setup.sample, schema, setup.offsets, run)
    names = [name for name in config.models if name in backtest.forecasts] or [BASELINE]
    weights = _affordable_weights(backtest, names, cpu_seconds / setup.survey.series)
    blended = blend(backtest.forecasts, weights)
    calibration = calibrate(backtest, blended)
    forecasts = backtest.forecasts | {FORECASTER: stretch(blended, calibration[backtest.step - 1])}
    backtest = replace(backtest, forecasts=forecasts)
    kept = config.model_dump(mode="json", include=KEPT_KEYS)
    forecaster = TrainedForecaster(
        schema=schema,
        members=members("final"),
        weights=weights,
        calibration=calibration,
        trained_through=setup.survey.origin,
        held_out=setup.offsets[0],
        held_out_weights={name: results[name].held_out for name in trained},
        scorecard=_scorecard(backtest, members("final")),
        config=kept | {"data": kept["data"] | {"path": ""}},
    )
    return Challenger(forecaster, backtest, setup, results)


def _affordable_weights(backtest: Backtest, names: list[str], seconds_per_series: float) -> dict[str, float]:
    weights = choose_weights(backtest, names)
    while len(weights) > 1 and sum(backtest.cost[name] for name in weights) > seconds_per_series:
        dearest = max(weights, key=lambda name: backtest.cost[name] / weights[name])
        names = [name for name in names if name != dearest]
        weights = choose_weights(backtest, names)
    return weights


def _scorecard(backtest: Backtest, members: dict[str, Member]) -> Scorecard:
    terms = {name: backtest.terms(forecast) for name, forecast in backtest.forecasts.items()}
    models = {name: plain(scores(each).iloc[0]) for name, each in terms.items()}
    by_step = scores(terms[FORECASTER], backtest.step).reindex(range(1, backtest.schema.horizon + 1))
    periods = (member.periods(backtest.sample, backtest.schema) for member in members.values())
    return Scorecard(
        models=dict(sorted(models.items(), key=lambda item: (item[1]["sql"] or 0, item[1]["mae"] or 0))),
        mase_by_step=list(plain(by_step["mase"]).values()),
        coverage_by_step=list(plain(by_step["coverage"]).values()),
        periods=next(filter(None, periods), []),
    )
