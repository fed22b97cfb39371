"""The night in a few sentences, for the top of the report and the console."""

import math

from ....models.registry import BASELINE
from ..forecaster import FORECASTER, TrainedForecaster
from ..monitor import Live
from ..notes import series_notes
from ..outcome import Outcome


def against_baseline(forecaster: TrainedForecaster) -> str:
    ours, naive = (forecaster.scorecard.models[name] for name in (FORECASTER, BASELINE))
    if ours["mase"] is None or not naive["mase"]:
        return "The backtest has no scaled error to compare with seasonal naive's."
    gain = 1 - ours["mase"] / naive["mase"]
    verdict = "level with" if abs(gain) < 0.005 else f"{abs(gain):.0%} {'below' if gain > 0 else 'above'}"
    return (
        f"On held-out time MASE is {ours['mase']:.3f}, {verdict} seasonal naive's {naive['mase']:.3f}, "
        f"and the 80% interval covers {ours['coverage']:.0%}."
    ) + (
        "" if ours["total_bias"] is None else f" The means add up to {1 + ours['total_bias']:.0%} of the actual total."
    )


def widening(factor: float) -> str | None:
    if abs(factor - 1) < 0.01:
        return None
    return (
        f"From how earlier intervals held, tonight's are {abs(factor - 1):.0%} {'wider' if factor > 1 else 'narrower'}."
    )


def live_error(live: Live | None) -> str | None:
    if live is None:
        return None
    scores = live.scores()
    error = f"MASE {scores['mase']:.3f}" if math.isfinite(scores["mase"]) else f"MAE {scores['mae']:.4g}"
    return f"Earlier forecasts scored {error} on {scores['points']:,} points that have since been observed."


def attention(outcome: Outcome) -> list[str]:
    live = outcome.live
    notes = [*outcome.run.faults, *outcome.run.warnings, *series_notes(outcome.findings, outcome.data.census)]
    if live and len(live.outliers):
        notes.append(f"{len(live.outliers):,} new values lie far outside their intervals; see outliers.parquet.")
    return notes
