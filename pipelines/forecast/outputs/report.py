"""The forecast's sections of the report."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np

from .... import __version__
from ...core.errors import InputError
from ...core.run import Run
from ...core.words import percent
from ...ingest.survey import Survey
from ...publish import manifests
from ...readers.source import Source
from ...report.charts import Band, Chart, Line, time_labels
from ...report.page import render_page
from ..adjustments.causes import Cause
from ..adjustments.points import Points
from ..adjustments.stockouts import with_demand
from ..forecaster.trained import FORECASTER, Scorecard, TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.reading import Input
from ..learning.challenger import Challenger
from . import digest
from .comparison import Comparison, verdict
from .effect_display import Display, Spellings, display
from .examples import Example
from .monitor import scores_by_night
from .outcome import Outcome, networks_of
from .spellings import spell_out

MOST_NIGHTS = 30
MOST_OUTLIERS = 15
EFFECT_STEPS = 60_000  # of all series together, over which effects are averaged
MOST_EFFECT_TARGETS = 6
ERRORS = {"live": "The error of published forecasts", "backtest": "The error in the backtest"}  # by key of the manifest


def render_report(outcome: Outcome, examples: list[Example]) -> str:
    survey = outcome.data.survey
    live = outcome.live
    forecaster = outcome.choice.champion.model
    manifest = outcome.manifest()
    earlier = [each for each in manifests(outcome.run.config.output) if each["origin_step"] < survey.origin]
    nights = [*earlier[-MOST_NIGHTS:], manifest]
    corrected = scores_by_night(nights)
    nights = [night | {"live": corrected[night["origin"]]} for night in nights]
    return render_page(
        Path(__file__).with_name("report.html"),
        outcome.run,
        survey,
        manifest,
        made=digest.made(outcome),
        quality=[
            *map(Comparison.sentence, outcome.comparisons),
            digest.against_baseline(forecaster),
            digest.live_error(live),
            digest.edits(outcome.edit_scores),
            digest.widening(outcome.widening),
            _against_earlier(nights),
            digest.undertrained(outcome.choice.networks),
        ],
        attention=digest.attention(outcome),
        repairs=digest.repairs(outcome),
        lost=outcome.findings.lost,
        sample=outcome.data.sample,
        forecaster=forecaster,
        whole=FORECASTER,
        is_chosen_on_them=True,
        live_by_level=manifest["live_by_level"],
        comparisons=outcome.comparisons,
        edit_scores=outcome.edit_scores,
        verdict=verdict,
        networks=digest.network_table(outcome.choice.networks),
        examples=[drawn for example in examples if (drawn := _example(outcome, example))],
        effects=_effects(forecaster, outcome.data),
        by_step=_by_step(forecaster.scorecard),
        by_night=_by_night(nights) if earlier else [],
        outliers=live.outliers.slice(0, MOST_OUTLIERS).to_pylist() if live else [],
    )


def render_backtest(
    run: Run[ForecastConfig],
    survey: Survey,
    challenger: Challenger,
    comparisons: list[Comparison],
    *,
    is_chosen_on_them: bool,
) -> str:
    """`is_chosen_on_them` if the weights come from the values that are scored."""
    forecaster = challenger.forecaster
    return render_page(
        Path(__file__).with_name("backtest_report.html"),
        run,
        survey,
        {"nightcast_version": __version__},
        made=digest.backtested(challenger.backtest, survey, is_chosen_on_them=is_chosen_on_them),
        quality=[*map(Comparison.sentence, comparisons), digest.against_baseline(forecaster, "Nightcast")],
        attention=[*run.faults, *run.warnings],
        repairs=survey.repairs_made(),
        forecaster=forecaster,
        whole=FORECASTER,
        is_chosen_on_them=is_chosen_on_them,
        live_by_level={},
        comparisons=comparisons,
        verdict=verdict,
        networks=digest.network_table(networks_of(challenger)),
        by_step=_by_step(forecaster.scorecard),
    )


def _against_earlier(nights: list[dict]) -> str | None:
    *earlier, tonight = nights
    for kind, name in ERRORS.items():
        before = [run[kind]["wape"] for run in earlier if run[kind].get("wape") is not None]
        if before and (now := tonight[kind].get("wape")) is not None:
            return f"{name} is {percent(now)} tonight; on earlier nights it was typically {percent(np.median(before))}."
    return None


def _example(outcome: Outcome, example: Example) -> Chart | None:
    sample = outcome.data.sample
    series = example.series
    horizon = outcome.run.config.horizon
    forecast = outcome.findings.watched.get((int(sample.key[series]), example.target))
    if forecast is None:
        return None
    origin = int(sample.origin[series])
    calendar = outcome.data.survey.calendar
    shown = int(np.clip(origin - sample.start[series] + 1, 1, min(max(4 * horizon, 2 * calendar.seasons[0], 30), 800)))
    steps = np.arange(origin - shown + 1, origin + horizon + 1)
    history = sample.gather(sample.targets, np.array([series]), steps[:1], len(steps))[0, :, example.target]
    lower, median, upper, mean = np.pad(forecast, ((shown, 0), (0, 0)), constant_values=np.nan).T
    name = " / ".join(str(column[series]) for column in sample.ids.values())
    title = f"{name[:200]}{' · ' * bool(name)}{outcome.run.config.data.targets[example.target]}"
    lines = [Line("Actual", "actual", history), Line("Mean", "dashed", mean), Line("Median", "result", median)]
    bands = [Band("80% interval", lower, upper)]
    return Chart(title, example.note, time_labels(calendar, steps), lines, bands, origin=shown - 1)


def _effects(forecaster: TrainedForecaster, data: Input) -> dict[str, Display]:
    """By target."""
    effects = forecaster.effects
    if not effects:
        return {}
    sample = data.sample
    count = min(len(sample), max(EFFECT_STEPS // effects.history, 1))
    some = with_demand(sample.take(np.arange(count)), forecaster.schema)
    rows = Points.of_rows(some.tail(effects.history), forecaster.schema)
    of_series = effects.of_series(rows, hidden=0)
    targets = enumerate(forecaster.schema.targets[:MOST_EFFECT_TARGETS])
    spellings: Spellings = {}
    with suppress(InputError):  # the input may have been replaced since it was read, which must not cost the report
        spellings = _spellings(of_series.causes, rows, data.source)
    return {name: shown for target, name in targets if (shown := display(of_series, rows, target, spellings))}


def _spellings(causes: Iterable[Cause], rows: Points, source: Source) -> Spellings:
    """Of the categories in the causes' columns."""
    spellings = {}
    for column in {cause.group for cause in causes} & rows.schema.future.keys():
        if categories := rows.schema.future[column].categories:
            wanted = np.intersect1d(categories, rows.values(column)).tolist()
            spellings[column] = spell_out(wanted, source.column_values([column])(column), source.data.missing)
    return spellings


def _by_step(card: Scorecard) -> list[Chart]:
    labels = [f"step {step + 1}" for step in range(len(card.mase_by_step))]
    errors = [Line("MASE", "result", card.mase_by_step)]
    held = [Line("Held", "result", card.coverage_by_step), Line("Aim", "dashed", [0.8] * len(labels))]
    return [
        Chart("Error by step ahead", "MASE in the backtest", labels, errors, from_zero=True),
        Chart("Values that the 80% interval held", "in the backtest", labels, held, from_zero=True, in_percent=True),
    ]


def _by_night(nights: list[dict]) -> list[Chart]:
    labels = [night["origin"][:16].replace("T", " ").removesuffix(" 00:00") for night in nights]
    errors = {name: [night[kind].get("wape") for night in nights] for kind, name in ERRORS.items()}
    return [
        Chart(name, "by night", labels, [Line("Error", "result", values)], from_zero=True, in_percent=True)
        for name, values in errors.items()
        if any(value is not None for value in values)
    ]
