"""From trained members to tonight's forecaster, with the backtest that chose it."""

import math
from dataclasses import dataclass, replace

from ....models.registry import BASELINE
from ...training.results import Result
from ..adjustments.normal import normalise
from ..forecaster.peers import learn_peers
from ..forecaster.trained import FORECASTER, Scorecard, TrainedForecaster, blend
from ..inputs.metrics import METRICS, for_json, scores
from ..members.member import Member
from .backtest import Backtest, Runner, forecast_members, run_backtest
from .setup import TrainingSetup
from .sums import learn_sums
from .weights import calibrate, worthwhile_weights

KEPT_KEYS = {
    "data",
    "horizon",
    "quantiles",
    "origin",
    "models",
    "holidays",
    "adjustments",
    "bounds",
    "totals",
    "cumulative",
}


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
    """Backtest the members, then weigh and calibrate those that are worth their time and fit in `cpu_seconds`."""
    config, schema = setup.config, setup.schema
    trained = [name for name in setup.learners if name in results and results[name].is_trained]
    untrained = {name: each for name, each in setup.members.items() if name not in setup.learners}
    folds, held_out = [], []
    for fold in setup.folds:
        found = {name: results.get(fold.key(name), Result()) for name in trained}
        if not fold.is_backtested or not all(result.held_out for result in found.values()):
            break
        members = {name: replace(setup.learners[name], parameters=found[name].held_out) for name in trained}
        held_out.append((fold, members | untrained))
        folds.append(run_backtest(members | untrained, fold.effects, setup.sample, schema, config, fold.offsets, run))
    backtest = Backtest.join(folds[::-1])

    names = [name for name in config.models if name in backtest.forecasts] or [BASELINE]
    weights, mean_weights = worthwhile_weights(setup, backtest, names, cpu_seconds)
    kept = config.model_dump(mode="json", include=KEPT_KEYS)
    forecaster = TrainedForecaster(
        schema=schema,
        effects=setup.effects,
        members={name: _published(setup, results, name) for name in trained} | untrained,
        weights=weights,
        mean_weights=mean_weights,
        calibration=calibrate(backtest, blend(backtest.forecasts, weights)[:, :-1]),
        peers=learn_peers(normalise(setup.sample, schema, setup.effects).panel, schema),
        trained_through=setup.survey.origin,
        held_out=setup.offsets[0],
        held_out_weights={name: results[name].held_out for name in trained},
        held_out_effects=setup.folds[0].effects,
        scorecard=Scorecard({}, [], []),
        config=kept | {"data": config.data.without_source().model_dump(mode="json")},
    )
    forecasts = backtest.forecasts | {FORECASTER: forecaster.combine(backtest.forecasts, backtest.step)}
    backtest = replace(backtest, forecasts=forecasts)
    by_fold = [(replace(forecaster, members=each, effects=fold.effects), fold.offsets) for fold, each in held_out]
    forecaster = replace(forecaster, scorecard=_scorecard(backtest), sums=learn_sums(by_fold, setup.sample, config))
    return Challenger(forecaster, backtest, setup, results)


def _published(setup: TrainingSetup, results: dict[str, Result], name: str) -> Member:
    first, *others = (results.get(fold.key(name), Result()).final for fold in setup.folds)
    return replace(setup.learners[name], parameters=first, other_seeds=[each for each in others if each])


def _scorecard(backtest: Backtest) -> Scorecard:
    terms = {name: backtest.terms(forecast) for name, forecast in backtest.forecasts.items()}
    models = {name: for_json(scores(each).iloc[0]) for name, each in terms.items()}
    by_step = scores(terms[FORECASTER], backtest.step).reindex(range(1, backtest.schema.horizon + 1))
    return Scorecard(
        models=dict(sorted(models.items(), key=lambda item: (item[1]["sql"] or 0, item[1]["mae"] or 0))),
        mase_by_step=list(for_json(by_step["mase"]).values()),
        coverage_by_step=list(for_json(by_step["coverage"]).values()),
    )
