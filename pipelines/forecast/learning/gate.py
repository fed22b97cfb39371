"""Whether tonight's challenger replaces the champion.

The champion has learnt from rows that the challenger is validated on. So it is judged by the weights it had before it
learnt its own newest rows, and only from origins after those weights' last row.
"""

from dataclasses import dataclass, replace

import numpy as np

from ....models.registry import BASELINE
from ...ingest.survey import Survey
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.metrics import pinball
from .backtest import Backtest, Runner, forecast_members, run_backtest

MARGIN = 0.01  # the challenger has learnt from newer rows, which this comparison cannot credit


@dataclass(frozen=True)
class Decision:
    promoted: bool
    reason: str


def unfit(champion: TrainedForecaster, config: ForecastConfig, survey: Survey) -> str | None:
    """Why the champion cannot stay, however well it scores."""
    if set(champion.config["models"]) != set(config.models):
        return "the config names other models than it was chosen from"
    return champion.mismatch(config, survey)


def judge(
    *,
    champion: TrainedForecaster | None,
    challenger: TrainedForecaster,
    backtest: Backtest,
    config: ForecastConfig,
    survey: Survey,
    run: Runner = forecast_members,
) -> Decision:
    """`backtest` is the challenger's."""
    if champion is None:
        return Decision(True, "The new forecaster becomes the champion.")
    if why := unfit(champion, config, survey):
        return Decision(True, f"The champion no longer fits: {why}.")
    offsets = backtest.offset
    fair = offsets <= champion.unseen_steps(config, survey)
    if not fair.any():
        return Decision(True, "The two cannot be compared fairly, so the new forecaster replaces the champion.")

    # The champion's published weights if they have learnt nothing after the first fair origin, else its held-out ones.
    whole = offsets[fair].max() <= champion.unseen_steps(config, survey) - champion.held_out
    members = {
        name: member if whole else replace(member, parameters=champion.held_out_weights.get(name, {}), other_seeds=[])
        for name, member in champion.for_prediction().members.items()
    }
    members[BASELINE] = challenger.members[BASELINE]  # it decides which points are scored
    effects, origins = champion.effects if whole else champion.held_out_effects, np.unique(offsets[fair])[::-1].tolist()
    replayed = run_backtest(members, effects, backtest.sample, champion.schema, config, origins, run)
    old, new = (
        _loss(backtest, fair, forecast)
        for forecast in (
            champion.combine(replayed.forecasts, replayed.step),
            challenger.combine(backtest.forecasts, backtest.step)[fair],
        )
    )
    promoted = new <= old * (1 + MARGIN)
    compared = f"quantile loss {new:.4f} against {old:.4f}, on {fair.sum():,} values that neither had learnt from"
    verdict = "beats" if new < old else f"is within {MARGIN:.0%} of" if promoted else "is worse than"
    fate = "and replaces it" if promoted else "which stays"
    return Decision(promoted, f"The new forecaster {verdict} the champion, {fate}: {compared}.")


def _loss(backtest: Backtest, points: np.ndarray, forecast: np.ndarray) -> float:
    forecast = backtest.bounded(forecast[:, :-1], points)
    losses = pinball(actual=backtest.actual[points], forecast=forecast, levels=np.array(backtest.schema.levels))
    return float((losses * backtest.unit[points]).mean())
