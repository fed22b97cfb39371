"""The night in a few sentences, for the top of the report and the console."""

import math

from nightcast.pipelines.forecasting.forecaster import FORECASTER, Forecaster
from nightcast.pipelines.forecasting.member import BASELINE
from nightcast.pipelines.ingest.survey import REPAIRS
from nightcast.pipelines.night import Night


def against_baseline(forecaster: Forecaster) -> str:
    ours, naive = (forecaster.scorecard.models[name] for name in (FORECASTER, BASELINE))
    if ours["mase"] is None or not naive["mase"]:
        return "The backtest has no scaled error to compare with seasonal naive's."
    gain = 1 - ours["mase"] / naive["mase"]
    verdict = "level with" if abs(gain) < 0.005 else f"{abs(gain):.0%} {'below' if gain > 0 else 'above'}"
    return (
        f"On held-out time MASE is {ours['mase']:.3f}, {verdict} seasonal naive's {naive['mase']:.3f}, "
        f"and the 80% interval covers {ours['coverage']:.0%}."
    )


def live_error(night: Night) -> str | None:
    if night.live is None:
        return None
    scores = night.live.scores()
    error = f"MASE {scores['mase']:.3f}" if math.isfinite(scores["mase"]) else f"MAE {scores['mae']:.4g}"
    return f"Earlier forecasts scored {error} on {scores['points']:,} points that have since been observed."


def attention(night: Night) -> list[str]:
    notes = [*night.faults, *night.warnings]
    for (status, reason), count in night.written.statuses.most_common():
        if status != "ok":
            names = ", ".join(night.survey.examples.get(reason, [])[:3])
            fate = "skipped" if status == "skipped" else "forecast by seasonal naive"
            notes.append(f"{count:,} {fate}: {reason}{f' (such as {names})' if names else ''}.")
    if night.live and len(night.live.outliers):
        notes.append(f"{len(night.live.outliers):,} new values lie far outside their intervals; see outliers.parquet.")
    return notes


def repairs(night: Night) -> dict[str, int]:
    return {REPAIRS[name]: count for name, count in night.survey.repairs.items() if count and name != "observed"}
