"""`nightcast check`: what a run would see, in words."""

from typing import TYPE_CHECKING

from nightcast.pipelines.config import Config
from nightcast.pipelines.ingest.survey import REPAIRS, Survey
from nightcast.pipelines.status import REASONS, SILENT, STATUSES, TOO_FEW, enough, silence_limit

if TYPE_CHECKING:
    import ray.data


def describe(dataset: "ray.data.Dataset", survey: Survey, config: Config) -> str:
    data, calendar = config.data, survey.calendar
    ahead = f"{config.horizon} steps"
    if config.origin == "common":
        ahead += f", {calendar.timestamp(survey.origin + 1)} to {calendar.timestamp(survey.origin + config.horizon)}"
    else:
        ahead += " from the end of each series"
    covariates = [f"{name} (category)" if name in survey.categorical else name for name in data.values]
    span = f"{calendar.timestamp(survey.first)} to {calendar.timestamp(survey.origin)}"
    megabytes = (dataset.size_bytes() or 0) / 1e6
    facts = {
        "Series": f"{survey.series:,}, from {survey.rows:,} rows ({megabytes:,.1f} MB as a panel)",
        "Targets": ", ".join(data.targets),
        "Covariates": ", ".join(covariates[len(data.targets) :]) or "none",
        "Frequency": calendar.frequency + (f", {calendar.zone}" if calendar.zone else ""),
        "Span": f"{span} ({survey.origin - survey.first + 1:,} steps)",
        "Horizon": ahead,
        "Observed": f"{survey.repairs['observed']:,} values",
        "Gaps": f"{survey.repairs['missing']:,} {REPAIRS['missing']}",
        "Duplicates": ", ".join(f"{survey.repairs[name]:,} {REPAIRS[name]}" for name in ("duplicates", "conflicts")),
    }
    others = [name for name in ("invalid", "binned", "zero_filled", "set_aside") if survey.repairs[name]]
    if others:
        facts["Repairs"] = ", ".join(f"{survey.repairs[name]:,} {REPAIRS[name]}" for name in others)
    lines = [f"{name:<11} {fact}" for name, fact in facts.items()]
    return "\n".join([*lines, "", *_statuses(survey, config), *(f"Warning: {text}" for text in survey.warnings)])


def _statuses(survey: Survey, config: Config) -> list[str]:
    limit = silence_limit(config, survey.calendar)
    details = {
        TOO_FEW: f" (under {enough(config, survey.calendar)} in the last {limit} steps)",
        SILENT: f" (none in the last {limit} steps)",
    }
    lines = [f"Status of the {sum(survey.reasons.values()):,} targets of all series:"]
    for reason, status in REASONS.items():
        if count := survey.reasons.get(reason):
            lines.append(
                f"  {STATUSES[status]:<9} {count:,}" + (f": {reason}{details.get(reason, '')}" if reason else "")
            )
            lines += [f"              {name}" for name in survey.examples.get(reason, [])]
    return lines
