"""`nightcast check`: what a run would see, in words."""

from dataclasses import replace
from functools import partial

from ..core.run import Run
from ..core.words import counted, span
from ..forecast.inputs.config import ForecastConfig
from ..forecast.inputs.edits import Edits
from ..forecast.inputs.overview import Overview, overview_of
from ..forecast.inputs.range_changes import change_panel
from ..forecast.inputs.status import REASONS, SILENT, STATUSES, TOO_FEW, enough
from ..ingest.frame import ingest_files
from ..readers.source import Source

SMALL_BYTES = 16 << 20  # up to here, reading takes less time than starting Ray


def check_input(run: Run[ForecastConfig], source: Source) -> str:
    if sum(table.bytes for table in source.all_tables) <= SMALL_BYTES:
        read = partial(ingest_files, source, as_of=run.as_of)
        panel, survey = change_panel(*read(run.config.scope), run.config, source.column_types, source, read)
        overview = overview_of(panel, run.config, survey)
        edits = Edits.read(run.config, source.column_types, overview, panel.at_each_block)
        return describe(overview, run.config, panel.to_arrow().nbytes, edits)
    from ..cluster.connection import connect
    from ..forecast.inputs.reading import read_input

    with connect(run.config):
        data = read_input(replace(run, say=lambda _: None), source)
        return describe(data, run.config, data.blocks.size_bytes() or 0, data.edits)


def describe(overview: Overview, config: ForecastConfig, panel_bytes: int, edits: Edits | None = None) -> str:
    data, survey, calendar = config.data, overview.survey, overview.survey.calendar
    ahead = span(calendar, config.horizon)
    if config.origin == "common":
        ahead += f", {calendar.label(survey.origin + 1)} to {calendar.label(survey.origin + config.horizon)}"
    else:
        ahead += " from the end of each series"
    inputs = [*data.past, *data.future, *data.static]
    covariates = [f"{name} (category)" if name in survey.categorical else name for name in inputs]
    history = f"{calendar.label(survey.first)} to {calendar.label(survey.origin)}"
    facts = {
        "Series": f"{survey.series:,}, from {survey.rows:,} rows ({panel_bytes / 1e6:,.1f} MB in memory)",
        "Targets": ", ".join(data.targets),
        "Covariates": ", ".join(covariates) or "none",
        "Frequency": f"{calendar.frequency} (a step is {span(calendar, 1).removeprefix('1 step of ')})"
        + (f", in {calendar.zone}" if calendar.zone else ""),
        "History": f"{span(calendar, survey.origin - survey.first + 1)}, {history}",
        "Horizon": ahead,
        "Observed": f"{survey.repairs['observed']:,} values",
        "Repairs": ", ".join(f"{name} ({count:,})" for name, count in survey.repairs_made().items())
        or "none: there are no gaps or duplicates",
    }
    if data.stockout:
        facts["Stock-outs"] = data.stockout
    if data.compare:
        facts["Compared"] = ", ".join(f"{name} (with {data.target_compared(name)})" for name in data.compare)
    if edits:
        facts["Edits"] = edits.summary
    lines = [f"{name:<11} {fact}" for name, fact in facts.items()]
    warnings = [f"Warning: {text}" for text in [*overview.warnings(config), *(edits.warnings if edits else [])]]
    return "\n".join([*lines, "", *_statuses(overview, config), *warnings])


def _statuses(overview: Overview, config: ForecastConfig) -> list[str]:
    survey, status_counts = overview.survey, overview.status_counts
    limit = config.scope.silence_limit(survey.calendar)
    details = {
        TOO_FEW: f" (under {enough(config, survey.calendar)} in the last {limit} steps)",
        SILENT: f" (none in the last {limit} steps)",
    }
    lines = [f"Status of the {counted(status_counts.reasons.total(), 'forecast')} (one for each series and target):"]
    for reason, status in REASONS.items():
        if count := status_counts.reasons.get(reason):
            lines.append(
                f"  {STATUSES[status]:<9} {count:,}" + (f": {reason}{details.get(reason, '')}" if reason else "")
            )
            lines += [f"              {name}" for name in status_counts.examples(reason)]
    return lines
