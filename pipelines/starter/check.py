"""`nightcast check`: what a run would see, in words."""

from dataclasses import replace

from ..core.run import Run
from ..forecast.config import ForecastConfig
from ..forecast.overview import Overview, overview_of
from ..forecast.status import REASONS, SILENT, STATUSES, TOO_FEW, enough, silence_limit
from ..ingest.frame import ingest_files
from ..ingest.survey import REPAIRS
from ..readers.source import Source

SMALL_BYTES = 16 << 20  # up to here, reading takes less time than starting Ray


def check_input(run: Run[ForecastConfig], source: Source) -> str:
    if source.bytes <= SMALL_BYTES:
        panel, survey = ingest_files(source, run.config.scope, run.as_of)
        return describe(overview_of(panel, run.config, survey), run.config, panel.to_arrow().nbytes)
    from ..cluster import connect
    from ..forecast.reading import read_input

    with connect(run.config):
        data = read_input(replace(run, say=lambda _: None), source)
        return describe(data, run.config, data.blocks.size_bytes() or 0)


def describe(overview: Overview, config: ForecastConfig, panel_bytes: int) -> str:
    data, survey, calendar = config.data, overview.survey, overview.survey.calendar
    ahead = f"{config.horizon} steps"
    if config.origin == "common":
        ahead += f", {calendar.label(survey.origin + 1)} to {calendar.label(survey.origin + config.horizon)}"
    else:
        ahead += " from the end of each series"
    covariates = [f"{name} (category)" if name in survey.categorical else name for name in data.values]
    span = f"{calendar.label(survey.first)} to {calendar.label(survey.origin)}"
    facts = {
        "Series": f"{survey.series:,}, from {survey.rows:,} rows ({panel_bytes / 1e6:,.1f} MB as a panel)",
        "Targets": ", ".join(data.targets),
        "Covariates": ", ".join(covariates[len(data.targets) :]) or "none",
        "Frequency": calendar.frequency + (f", {calendar.zone}" if calendar.zone else ""),
        "Span": f"{span} ({survey.origin - survey.first + 1:,} steps)",
        "Horizon": ahead,
        "Observed": f"{survey.repairs['observed']:,} values",
        "Gaps": f"{survey.repairs['missing']:,} {REPAIRS['missing']}",
        "Duplicates": ", ".join(f"{survey.repairs[name]:,} {REPAIRS[name]}" for name in ("duplicates", "conflicts")),
    }
    others = [name for name in ("invalid", "binned", "incomplete", "zero_filled", "set_aside") if survey.repairs[name]]
    if others:
        facts["Repairs"] = ", ".join(f"{survey.repairs[name]:,} {REPAIRS[name]}" for name in others)
    lines = [f"{name:<11} {fact}" for name, fact in facts.items()]
    warnings = [f"Warning: {text}" for text in overview.warnings(config)]
    return "\n".join([*lines, "", *_statuses(overview, config), *warnings])


def _statuses(overview: Overview, config: ForecastConfig) -> list[str]:
    survey, census = overview.survey, overview.census
    limit = silence_limit(config, survey.calendar)
    details = {
        TOO_FEW: f" (under {enough(config, survey.calendar)} in the last {limit} steps)",
        SILENT: f" (none in the last {limit} steps)",
    }
    lines = [f"Status of the {sum(census.reasons.values()):,} targets of all series:"]
    for reason, status in REASONS.items():
        if count := census.reasons.get(reason):
            lines.append(
                f"  {STATUSES[status]:<9} {count:,}" + (f": {reason}{details.get(reason, '')}" if reason else "")
            )
            lines += [f"              {name}" for name in census.examples(reason)]
    return lines
