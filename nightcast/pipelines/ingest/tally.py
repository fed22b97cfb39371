"""Counting what each block holds, and judging the sum."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nightcast.pipelines.errors import InputError
from nightcast.pipelines.ingest.config import DataConfig
from nightcast.pipelines.ingest.frequency import CONVINCING, irregular
from nightcast.pipelines.ingest.names import output_names
from nightcast.pipelines.ingest.plan import Plan
from nightcast.pipelines.ingest.survey import Survey, series_name
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.status import NEVER, NO_FUTURE, REASONS, SILENT, SKIPPED, require_most, triage

EXAMPLES = 3
PER_ROW = ("duplicates", "binned", "zero_filled", "set_aside")  # the same for every target of a series


@dataclass(frozen=True)
class Tally:
    series: int
    first: int
    repairs: Counter[str]
    reasons: Counter[str]  # targets of series
    skipped: Counter[str]  # series with no target left
    examples: list[tuple[int, str, str]]  # key, reason, name
    gaps: int  # between observations that follow each other in a series
    unit_gaps: int  # those of one step
    gap_steps: int


def tally_panel(panel: Panel, nameless: int, plan: Plan) -> Tally:
    targets = plan.config.data.targets
    repairs = Counter({name: int((n[:, 0] if name in PER_ROW else n).sum()) for name, n in panel.repairs.items()})
    repairs["set_aside"] += nameless
    status, reasons = triage(panel, plan.config, plan.calendar)
    codes = reasons.indices.to_numpy().reshape(status.shape)
    examples = [
        (int(panel.key[series]), reason, f"{series_name(panel, series)} ({targets[(codes[series] == code).argmax()]})")
        for code, reason in enumerate(REASONS)
        for series in np.flatnonzero((codes == code).any(axis=1))[:EXAMPLES]
        if reason
    ]
    dead = (status == SKIPPED).all(axis=1)
    silent = int((dead & (codes == list(REASONS).index(SILENT)).any(axis=1)).sum())

    cells = np.flatnonzero(~np.isnan(panel.targets).all(axis=1))
    within = np.ones(len(cells) + 1, bool)
    within[np.searchsorted(cells, panel.offsets)] = False
    gaps = np.diff(cells)[within[1:-1]]
    return Tally(
        series=len(panel),
        first=int(panel.start.min(initial=plan.origin)),
        repairs=repairs,
        reasons=Counter(dict(zip(REASONS, np.bincount(codes.ravel(), minlength=len(REASONS)).tolist(), strict=True))),
        skipped=Counter({SILENT: silent, NEVER: int(dead.sum()) - silent}),
        examples=examples,
        gaps=len(gaps),
        unit_gaps=int((gaps == 1).sum()),
        gap_steps=int(gaps.sum()),
    )


def conclude(tallies: Sequence[Tally], plan: Plan, rows: int) -> Survey:
    """The survey, or an error if the input cannot give a sound forecast."""
    data, calendar = plan.config.data, plan.calendar
    series = sum(tally.series for tally in tallies)
    gaps, unit_gaps = sum(tally.gaps for tally in tallies), sum(tally.unit_gaps for tally in tallies)
    # Together the series can fill a fine grid that none of them is on, as when each has its own weekday.
    if not data.frequency and gaps >= CONVINCING and unit_gaps < 0.05 * gaps:
        spacing = calendar.duration * sum(tally.gap_steps for tally in tallies) / gaps
        raise InputError(
            f"{irregular(spacing, calendar.zone)} If they are {calendar.frequency} with most rows absent, set "
            f"`data.frequency: {calendar.frequency}`, and `data.absent: zero` if no row means zero."
        )
    require_most(sum((tally.skipped for tally in tallies), Counter()), series, plan.config, calendar, plan.origin)

    repairs = {name: sum(tally.repairs[name] for tally in tallies) for name in tallies[0].repairs}
    reasons = sum((tally.reasons for tally in tallies), Counter())
    named = sorted(example for tally in tallies for example in tally.examples)
    examples = {reason: [name for _, why, name in named if why == reason][:EXAMPLES] for reason in reasons if reason}
    _, time_column, renamings = output_names(data)
    warnings = [*plan.layout.warnings, *renamings, *plan.warnings, *_doubts(repairs, data)]
    if NO_FUTURE in examples:
        warnings.append(
            f"Known-future values are missing over the horizon for {'; '.join(examples[NO_FUTURE])}. Such series fall "
            f"back. Add their {', '.join(data.future[:5])} in rows after the origin, with empty targets."
        )
    return Survey(
        calendar=calendar,
        origin=plan.origin,
        first=min(tally.first for tally in tallies),
        series=series,
        rows=rows,
        time_column=time_column,
        categorical=plan.layout.categorical,
        repairs=repairs,
        warnings=warnings,
        reasons=dict(reasons),
        examples=examples,
    )


def _doubts(repairs: dict[str, int], data: DataConfig) -> Iterator[str]:
    """Repairs on a scale that suggests the config misdescribes the data."""
    events = "If the rows are events that add up, set `data.frequency` and `data.aggregate: sum`."
    if data.duplicates == "mean" and repairs["conflicts"] > 0.25 * repairs["observed"]:
        yield (
            f"{repairs['conflicts']:,} values share their id and time with another and were averaged. "
            f"If they are different series, add a column to `data.id`. {events}"
        )
    if data.duplicates == "sum" and repairs["duplicates"]:
        yield f"{repairs['duplicates']:,} rows equal another and were left out of the sums. {events}"
    if data.absent == "missing" and repairs["missing"] > 2 * repairs["observed"]:
        yield "Most steps have no value and are masked. If no row means zero, set `data.absent: zero`."
