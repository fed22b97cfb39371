"""Counting what each block holds, and judging the sum."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.errors import InputError
from ..core.panel import Panel
from .absence import Absences, count_absences, require_clear_absences
from .frequency import CONVINCING, irregular
from .grid_spec import GridSpec
from .respelling import Respellings, judge_respellings
from .survey import Survey, output_names

PER_ROW = ("duplicates", "binned", "zero_filled", "set_aside")  # the same for every target of a series


@dataclass(frozen=True)
class BlockCounts:
    series: int
    first: int  # the earliest step
    repairs: Counter[str]
    gaps: int  # pairs of observations that follow each other in a series
    unit_gaps: int  # those that are one step apart
    gap_steps: int  # the sum of all their distances
    absences: Absences | None
    respellings: Respellings


def count_block(panel: Panel, nameless: int, respellings: Respellings, spec: GridSpec) -> BlockCounts:
    repairs = Counter({name: int((n[:, 0] if name in PER_ROW else n).sum()) for name, n in panel.repairs.items()})
    repairs["set_aside"] += nameless
    observed = np.flatnonzero(np.logical_or.reduce([column == column for column in panel.targets.T]))  # not NaN
    same_series = np.ones(len(observed) + 1, bool)  # as the observation before
    same_series[np.searchsorted(observed, panel.offsets)] = False
    gaps = np.diff(observed)[same_series[1:-1]]
    return BlockCounts(
        series=len(panel),
        first=int(panel.start.min(initial=spec.origin)),
        repairs=repairs,
        gaps=len(gaps),
        unit_gaps=int(np.count_nonzero(gaps == 1)),
        gap_steps=int(gaps.sum()),
        absences=count_absences(panel, spec.scope.data, spec.calendar) if spec.scope.ahead else None,
        respellings=respellings,
    )


def conclude(counts: Sequence[BlockCounts], spec: GridSpec, rows: int) -> Survey:
    """The survey, or an error if the input cannot give a sound forecast."""
    data, calendar = spec.scope.data, spec.calendar
    series = sum(block.series for block in counts)
    gaps, unit_gaps = sum(block.gaps for block in counts), sum(block.unit_gaps for block in counts)
    # Together the series can fill a fine grid that none of them is on, as when each has its own weekday.
    if calendar.has_dates and not data.frequency and gaps >= CONVINCING and unit_gaps < 0.05 * gaps:
        spacing = calendar.duration * sum(block.gap_steps for block in counts) / gaps
        raise InputError(
            f"{irregular(spacing, calendar.zone)} If they are {calendar.frequency} with most rows absent, set "
            f"`data.frequency: {calendar.frequency}`, and `data.absent: zero` if no row means zero."
        )
    require_clear_absences([block.absences for block in counts if block.absences], data)
    repairs = {name: sum(block.repairs[name] for block in counts) for name in counts[0].repairs}
    _, time_column, renamings = output_names(spec.scope)
    warnings = [*spec.column_types.warnings, *renamings, *spec.warnings]
    warnings += judge_respellings([block.respellings for block in counts])
    return Survey(
        calendar=calendar,
        origin=spec.origin,
        first=min(block.first for block in counts),
        series=series,
        rows=rows,
        time_column=time_column,
        categorical=spec.column_types.categorical,
        repairs=repairs,
        warnings=warnings,
        early_series=spec.early_series,
    )
