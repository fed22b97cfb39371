"""The forecast's sections of the report."""

from pathlib import Path

import numpy as np

from ...publish import manifests
from ...report.charts import Chart, chart
from ...report.page import render_page
from ..forecaster import FORECASTER, Scorecard
from ..outcome import Outcome
from . import digest
from .examples import Example

MOST_NIGHTS = 30
MOST_OUTLIERS = 15


def render_report(outcome: Outcome, examples: list[Example]) -> str:
    run, survey, live = outcome.run, outcome.data.survey, outcome.live
    forecaster, manifest = outcome.choice.champion.model, outcome.manifest()
    earlier = [each for each in manifests(run.config.output) if each["origin_step"] < survey.origin]
    nights = [*earlier[-MOST_NIGHTS:], manifest]
    return render_page(
        Path(__file__).with_name("report.html"),
        run,
        survey,
        manifest,
        quality=[
            digest.against_baseline(forecaster),
            digest.live_error(live),
            digest.widening(outcome.widening),
            _against_earlier(nights),
        ],
        attention=digest.attention(outcome),
        sample=outcome.data.sample,
        forecaster=forecaster,
        whole=FORECASTER,
        statuses=outcome.statuses,
        examples=[drawn for example in examples if (drawn := _example(outcome, example))],
        by_step=_by_step(forecaster.scorecard),
        by_night=_by_night(nights) if earlier else [],
        outliers=live.outliers.slice(0, MOST_OUTLIERS).to_pylist() if live else [],
    )


def _against_earlier(nights: list[dict]) -> str:
    *earlier, tonight = nights
    for kind in ("live", "backtest"):
        before = [run[kind]["mase"] for run in earlier if run[kind].get("mase") is not None]
        if before and (now := tonight[kind].get("mase")) is not None:
            return f"The {kind} MASE is {now:.3f} tonight; on earlier nights its median was {np.median(before):.3f}."
    return "There is no earlier night to compare with."


def _example(outcome: Outcome, example: Example) -> Chart | None:
    sample, series, horizon = outcome.data.sample, example.series, outcome.run.config.horizon
    forecast = outcome.findings.watched.get((int(sample.key[series]), example.target))
    if forecast is None:
        return None
    origin, calendar = int(sample.origin[series]), outcome.data.survey.calendar
    shown = int(np.clip(origin - sample.start[series] + 1, 1, min(max(4 * horizon, 2 * calendar.seasons[0], 30), 800)))
    steps = np.arange(origin - shown + 1, origin + horizon + 1)
    history = sample.gather(sample.targets, np.array([series]), steps[:1], len(steps))[0, :, example.target]
    lower, median, upper, mean = np.pad(forecast, ((shown, 0), (0, 0)), constant_values=np.nan).T
    name = " / ".join(str(column[series]) for column in sample.ids.values())
    title = f"{name[:200]}{' · ' * bool(name)}{outcome.run.config.data.targets[example.target]}"
    labels = {place: calendar.label(steps[place])[:10] for place in (0, len(steps) // 2, len(steps) - 1)}
    return chart(title, example.note, {"actual": history, "aim": mean, "result": median}, labels, (lower, upper))


def _by_step(card: Scorecard) -> list[Chart]:
    steps = len(card.mase_by_step)
    labels = {place: f"step {place + 1}" for place in (0, steps // 2, steps - 1)}
    coverage = {"result": card.coverage_by_step, "aim": [0.8] * steps}
    return [
        chart("MASE by step", "backtest", {"result": card.mase_by_step}, labels, from_zero=True),
        chart("Coverage of the 80% interval by step", "backtest", coverage, labels, from_zero=True),  # type: ignore[arg-type]
    ]


def _by_night(nights: list[dict]) -> list[Chart]:
    labels = {place: nights[place]["origin"][:10] for place in (0, len(nights) - 1)}
    return [
        chart(
            f"{kind.title()} MASE by night",
            "",
            {"result": [run[kind].get("mase") for run in nights]},
            labels,
            from_zero=True,
        )
        for kind in ("live", "backtest")
    ]
