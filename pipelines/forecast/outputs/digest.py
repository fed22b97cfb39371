"""The night in a few sentences, for the top of the report and the console."""

import math
from collections.abc import Mapping

import numpy as np

from ....models.registry import BASE, BASELINE
from ...core.words import counted, percent, span
from ...ingest.survey import Survey
from ..forecaster.trained import FORECASTER, TrainedForecaster
from ..learning.backtest import Backtest
from .edit_scores import EditScores
from .gains import UNDERTRAINED, NetworkGain
from .monitor import Live, scores_by_night
from .outcome import Outcome
from .predictor import series_notes


def made(outcome: Outcome) -> list[str]:
    """What was forecast, and for when."""
    config = outcome.run.config
    survey = outcome.data.survey
    targets = config.data.targets
    what = " and ".join(targets) if len(targets) <= 2 else counted(len(targets), "target")
    when = f"the {span(survey.calendar, config.horizon)} after "
    when += survey.origin_label if config.origin == "common" else "the end of each series"
    rows = counted(outcome.rows["forecast"], "row")
    sentences = [f"The forecast has {what} for {survey.series:,} series, over {when} ({rows})."]
    if lost := outcome.findings.lost:
        sentences.append(lost.summary())
    return sentences


def backtested(backtest: Backtest, survey: Survey, *, is_chosen_on_them: bool) -> list[str]:
    """What `nightcast backtest` forecast, and what it had learnt from."""
    origins = np.unique(backtest.origin).tolist()
    when = " to ".join(dict.fromkeys(map(survey.calendar.label, (origins[0], origins[-1]))))
    series = f"{survey.series:,} series"
    if len(backtest.sample) < survey.series:
        series = f"a random {len(backtest.sample):,} of the {series}"
    learnt = "Nothing was learnt from after the first origin."
    if is_chosen_on_them:
        learnt = "The blend and its intervals were chosen on these same values, so its scores are a little optimistic."
    ahead = span(survey.calendar, backtest.schema.horizon)
    return [f"It forecast {series} over {ahead}, from {counted(len(origins), 'origin')}: {when}.", learnt]


def against_baseline(forecaster: TrainedForecaster, name: str = "the champion") -> str:
    ours, naive = (forecaster.scorecard.models[model] for model in (FORECASTER, BASELINE))
    sentences = [f"Tested on past data that it had not learnt from, {name} was off by {_error(ours)}."]
    if ours["mase"] is not None and naive["mase"]:
        sentences.append(f"Repeating the last season (seasonal naive) was off by {_error(naive)}.")
    if forecaster.schema.importance:
        sentences.append(f"Each series counts by its {forecaster.schema.importance}.")
    held = f"The 80% interval held {ours['coverage']:.0%} of the actual values"
    bias = ours["total_bias"]
    sentences.append(f"{held}." if bias is None else f"{held}, and the means came to {1 + bias:.0%} of their total.")
    return " ".join(sentences)


def network_table(networks: dict[str, NetworkGain]) -> list[tuple[str, ...]]:
    """With its heading first. Empty if there are no networks."""
    columns = {
        "network": list(networks),
        f"gain over {BASE}": [_gain(each) for each in networks.values()],
        "steps": [f"{each.steps_taken:,} of {each.steps_planned:,}" for each in networks.values()],
        "training": [each.training for each in networks.values()],
    }
    return list(zip(*([title, *cells] for title, cells in columns.items() if any(cells)), strict=True))


def _gain(network: NetworkGain) -> str:
    if network.gain is None:
        return ""
    if network.gain_margin is None:
        return f"{network.gain:+z.1%}, too few origins to tell"
    verdict = "no clear difference"
    if round(abs(network.gain), 3) > round(network.gain_margin, 3):  # as shown, or rounding errors would be a gain
        verdict = "better" if network.gain > 0 else "worse"
    return f"{network.gain:+z.1%} +/- {network.gain_margin:.1%}, {verdict}"


def undertrained(networks: dict[str, NetworkGain]) -> str | None:
    cut_short = [
        f"{name} got {each.steps_taken:,} of {counted(each.steps_planned, 'step')}"
        for name, each in networks.items()
        if each.training == UNDERTRAINED
    ]
    remedy = "To see what more training gains, raise `time_budget`, name fewer `models` or add a GPU."
    return f"Undertrained for lack of time: {'; '.join(cut_short)}. {remedy}" if cut_short else None


def widening(factor: float) -> str | None:
    if abs(factor - 1) < 0.01:
        return None
    earlier, tonight = ("too few", "wider") if factor > 1 else ("too many", "narrower")
    return f"Earlier intervals held {earlier} of the actual values, so tonight's are {abs(factor - 1):.0%} {tonight}."


def live_error(live: Live | None) -> str | None:
    if live is None:
        return None
    sentences = []
    if live.scores:
        compared = f"{counted(len(live.news), 'comparison')} with values that have since arrived"
        sentences.append(f"Earlier forecasts were off by {_error(live.scores)}, in {compared}.")
    if share := max(live.restated.values()):
        sentences.append(
            f"The history of {percent(share)} of the series was restated, so forecasts made before that are not scored."
        )
    return " ".join([*sentences, *_corrections(live)]) or None


def _corrections(live: Live) -> list[str]:
    """A sentence on the earlier nights that were scored again, with the one that moved most."""
    before = scores_by_night(live.earlier)
    moves = []
    for run in live.earlier:
        then = before[run["origin"]].get("wape")
        now = live.corrected.get(run["origin"], {}).get("wape")
        if then is not None and now is not None and percent(then) != percent(now):
            moves.append((abs(now - then), run["origin_step"], then, now))
    if not moves:
        return []
    _, step, then, now = max(moves)
    return [
        f"Late or corrected values have changed the error of {counted(len(moves), 'earlier night')}: "
        f"that of {live.survey.calendar.label(step)} is {percent(now)}, and not {percent(then)}."
    ]


def edits(scores: EditScores | None) -> str | None:
    return scores.sentence() if scores else None


def repairs(outcome: Outcome) -> dict[str, int]:
    """Counts by their description."""
    spikes = outcome.findings.spikes
    return outcome.data.survey.repairs_made() | ({"spikes and passing stretches masked": spikes} if spikes else {})


def attention(outcome: Outcome) -> list[str]:
    data = outcome.data
    notes = [
        *outcome.run.faults,
        *outcome.run.warnings,
        *series_notes(outcome.findings, data.status_counts, data.survey),
    ]
    if outcome.live and (count := len(outcome.live.outliers)):
        notes.append(f"{counted(count, 'new value')} fell far outside the forecast interval: see outliers.parquet.")
    return notes


def _error(scores: Mapping[str, float | None]) -> str:
    """Such as "8.1% (MASE 0.612)". Values that are all zero have no percentage, and constant ones no MASE."""
    known = {name: score for name, score in scores.items() if score is not None and math.isfinite(score)}
    size = percent(known["wape"]) if "wape" in known else f"{known.get('mae', math.nan):,.4g} on average"
    return f"{size} (MASE {known['mase']:.3f})" if "mase" in known else size
