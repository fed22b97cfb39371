"""Whether tonight's challenger replaces the champion.

The champion has learnt from rows that the challenger is validated on. So it is judged by the parameters it had before
it learnt its own newest rows, and only from origins after those parameters' last row. A pretrained model is the same
in both, so they are compared without it.
"""

from dataclasses import dataclass

import numpy as np

from ...ingest.survey import Survey
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from .backtest import Replay, Runner, in_this_process, run_backtest
from .challenger import Challenger

MARGIN = 0.01  # the challenger has learnt from newer rows, which this comparison cannot credit
INCOMPARABLE = "The two cannot be compared fairly, so the new forecaster replaces the champion."


@dataclass(frozen=True)
class Decision:
    promoted: bool
    reason: str


def unfit(champion: TrainedForecaster, config: ForecastConfig, survey: Survey) -> str | None:
    """Why the champion cannot stay, however well it scores."""
    if set(champion.config["models"]) != set(config.models):
        return "the config names other models than it was chosen from"
    if champion.schema.importance != config.importance:
        return "it was chosen with another `importance`"
    if champion.schema.stockout != config.data.stockout:
        return "it was trained with another `data.stockout`, or none"
    return champion.mismatch(config, survey)


def judge(*, champion: TrainedForecaster | None, challenger: Challenger, run: Runner = in_this_process) -> Decision:
    """By the quantile loss of what each would have published."""
    setup = challenger.setup
    backtest = challenger.backtest
    if champion is None:
        return Decision(True, "The new forecaster becomes the champion.")
    if why := unfit(champion, setup.config, setup.survey):
        return Decision(True, f"The champion no longer fits: {why}.")
    if champion.sources != challenger.forecaster.sources:
        return Decision(True, "The champion no longer fits: it was chosen with another pretrained model, or none.")
    champion = champion.without(champion.dear)
    unseen = champion.unseen_steps(setup.config, setup.survey)
    offsets = [offset for offset in np.unique(backtest.offset)[::-1].tolist() if offset <= unseen]
    if not offsets:
        return Decision(True, INCOMPARABLE)

    has_seen_them = offsets[0] > unseen - champion.held_out
    judged = champion.before_refresh() if has_seen_them else champion
    replay = Replay(
        judged.working_members, judged.effects, judged.peers, setup.sample, judged.schema, setup.config, offsets
    )
    replayed = run_backtest(replay, run)
    if replayed.dropouts:
        name, error = next(iter(replayed.dropouts.items()))
        return Decision(True, f"The champion's {name} no longer works, so the new forecaster replaces it. {error}")
    _, ours, theirs = np.intersect1d(backtest.point_keys, replayed.point_keys, return_indices=True)
    both_voted = backtest.is_voted_on[ours] & replayed.is_voted_on[theirs]
    ours = ours[both_voted]
    theirs = theirs[both_voted]
    if not len(ours):
        return Decision(True, INCOMPARABLE)

    forecasts = [replayed.published(judged, setup.config)[theirs], challenger.blended[ours]]
    losses = backtest.losses(np.array(forecasts), ours)
    old, new = losses @ backtest.unit_for(ours, losses.mean(axis=0)) / len(ours)
    compared = f"quantile loss {new:.4f} against {old:.4f}, on {len(ours):,} values that neither had learnt from"
    if new > old * (1 + MARGIN):
        return Decision(False, f"The new forecaster is worse than the champion, which stays: {compared}.")
    verdict = "beats" if new < old else f"is within {MARGIN:.0%} of"
    return Decision(True, f"The new forecaster {verdict} the champion, and replaces it: {compared}.")
