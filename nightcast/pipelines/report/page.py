"""The report's page."""

from importlib.resources import files

import jinja2
import numpy as np

from nightcast.pipelines.forecasting.forecaster import FORECASTER, Scorecard
from nightcast.pipelines.night import Night
from nightcast.pipelines.publish import manifests
from nightcast.pipelines.report import charts, digest
from nightcast.pipelines.report.charts import Chart, chart
from nightcast.pipelines.report.examples import Example
from nightcast.pipelines.tracking.store import ui_hint

MOST_NIGHTS = 30
MOST_OUTLIERS = 15


def render_report(night: Night) -> str:
    assert night.champion
    forecaster, manifest = night.champion.forecaster, night.manifest()
    earlier = [run for run in manifests(night.config.output) if run["origin_step"] < night.survey.origin]
    nights = [*earlier[-MOST_NIGHTS:], manifest]
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["figure"] = _figure
    return environment.from_string(files(__package__).joinpath("report.html").read_text("utf-8")).render(
        night=night,
        manifest=manifest,
        forecaster=forecaster,
        whole=FORECASTER,
        quality=[digest.against_baseline(forecaster), digest.live_error(night), _against_earlier(nights)],
        attention=digest.attention(night),
        repairs=digest.repairs(night),
        examples=[drawn for example in night.examples if (drawn := _example(night, example))],
        by_step=_by_step(forecaster.scorecard),
        by_night=_by_night(nights) if earlier else [],
        outliers=night.live.outliers.slice(0, MOST_OUTLIERS).to_pylist() if night.live else [],
        mlflow=ui_hint(night.config),
        size=charts,
    )


def _against_earlier(nights: list[dict]) -> str:
    *earlier, tonight = nights
    for kind in ("live", "backtest"):
        before = [run[kind]["mase"] for run in earlier if run[kind].get("mase") is not None]
        if before and (now := tonight[kind].get("mase")) is not None:
            return f"The {kind} MASE is {now:.3f} tonight; on earlier nights its median was {np.median(before):.3f}."
    return "There is no earlier night to compare with."


def _example(night: Night, example: Example) -> Chart | None:
    sample, series, horizon = night.sample, example.series, night.config.horizon
    forecast = night.written.watched.get((int(sample.key[series]), example.target))
    if forecast is None:
        return None
    origin, calendar = int(sample.origin[series]), night.survey.calendar
    shown = int(np.clip(origin - sample.start[series] + 1, 1, min(max(4 * horizon, 2 * calendar.seasons[0], 30), 800)))
    steps = np.arange(origin - shown + 1, origin + horizon + 1)
    history = sample.gather(sample.targets, np.array([series]), steps[:1], len(steps))[0, :, example.target]
    lower, median, upper = np.pad(forecast, ((shown, 0), (0, 0)), constant_values=np.nan).T
    name = " / ".join(str(column[series]) for column in sample.ids.values())
    title = f"{name[:200]}{' · ' * bool(name)}{night.config.data.targets[example.target]}"
    labels = {place: f"{calendar.timestamp(steps[place]):%Y-%m-%d}" for place in (0, len(steps) // 2, len(steps) - 1)}
    return chart(title, example.note, {"actual": history, "forecast": median}, labels, (lower, upper))


def _by_step(card: Scorecard) -> list[Chart]:
    steps = len(card.mase_by_step)
    labels = {place: f"step {place + 1}" for place in (0, steps // 2, steps - 1)}
    coverage = {"forecast": card.coverage_by_step, "aim": [0.8] * steps}
    return [
        chart("MASE by step", "backtest", {"forecast": card.mase_by_step}, labels, from_zero=True),
        chart("Coverage of the 80% interval by step", "backtest", coverage, labels, from_zero=True),  # type: ignore[arg-type]
    ]


def _by_night(nights: list[dict]) -> list[Chart]:
    labels = {place: nights[place]["origin"][:10] for place in (0, len(nights) - 1)}
    return [
        chart(
            f"{kind.title()} MASE by night",
            "",
            {"forecast": [run[kind].get("mase") for run in nights]},
            labels,
            from_zero=True,
        )
        for kind in ("live", "backtest")
    ]


def _figure(value: object, digits: int = 3) -> str:
    if not isinstance(value, float):
        return "–" if value is None else str(value)[:200]
    if 0 < abs(value) < 0.01:
        return f"{value:.3g}"
    return f"{value:,.{digits if abs(value) < 1000 else 0}f}"
