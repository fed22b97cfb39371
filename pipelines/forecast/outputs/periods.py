"""The tables `periods` and `period_totals`: calendar weeks, months and quarters, as actuals so far plus forecast.

Both are made from a table that has every step of the horizon for each of N lines, a line being one target of one
series or total.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...core.calendar import Calendar
from ...core.panel import Panel
from ...inference.tables import Unverified
from ...ingest.survey import Survey
from ..adjustments.last_step import without_incomplete
from ..forecaster.sums import DEVIATIONS, SERIES, TERMS, as_terms, period_name, values_of_sums
from ..forecaster.trained import TrainedForecaster
from ..inputs.periods import Period, elapsed_part, periods_after
from ..inputs.schema import Schema
from .tables import free_name, quantile_columns, verify_values

ACTUAL = TERMS  # after the terms, on the last axis of an elapsed part


@dataclass(frozen=True)
class Lines:
    """What each line adds to its periods."""

    origins: np.ndarray  # N
    terms: np.ndarray  # N×H×TERMS, of the forecast
    elapsed: np.ndarray  # N×kinds×·, of the period under way: the terms of its missing values, and its actual sum
    levels: np.ndarray | None = None  # N names of the totals' groupings


def elapsed_sums(panel: Panel, terms: np.ndarray, schema: Schema, kinds: Sequence[str]) -> np.ndarray:
    """S×C×kinds×·, as `Lines` has them. An estimate of a missing value is as uncertain as an average forecast."""
    panel = without_incomplete(panel, schema)
    sums = np.zeros((len(panel), len(schema.targets), len(kinds), ACTUAL + 1))
    for place, kind in enumerate(kinds):
        for origin in np.unique(panel.origin).tolist():
            steps = periods_after(origin, schema.horizon, kind, schema.calendar)[0].elapsed
            series = np.flatnonzero(panel.origin == origin)
            observed, estimates = elapsed_part(panel, series, steps, schema.calendar)
            deviation = (estimates != 0) * terms[series, :, :, DEVIATIONS].mean(axis=1, keepdims=True)
            missing = as_terms(estimates, deviation, is_signed=estimates < 0, is_fractional=estimates % 1 != 0)
            sums[series, :, place, :ACTUAL] = missing.sum(axis=1)
            sums[series, :, place, ACTUAL] = observed.sum(axis=1)
    return sums


def periods_table(
    by_step: pa.Table, lines: Lines, forecaster: TrainedForecaster, kinds: Sequence[str], survey: Survey
) -> pa.Table:
    """A row has the columns of the row of `by_step` for the period's last step, with the period's start as its time."""
    schema = forecaster.schema
    layout = _Layout.of(lines.origins, schema, kinds)
    values = np.empty((len(layout.line), len(schema.levels) + 1))
    actual = np.zeros(len(layout.line))
    levels = np.full(len(lines.origins), SERIES) if lines.levels is None else lines.levels
    for number, period in enumerate(layout.periods):
        rows = np.flatnonzero(layout.period == number)
        line = layout.line[rows]
        sums = lines.terms[line, period.steps].sum(axis=1)
        if period.elapsed:
            elapsed = lines.elapsed[line, kinds.index(period.kind)]
            sums = sums + elapsed[:, :ACTUAL]
            actual[rows] = elapsed[:, ACTUAL]
        for level in np.unique(levels[line]).tolist():
            chosen = levels[line] == level
            spread = forecaster.sums.spreads[period_name(period.kind, level)]
            values[rows[chosen]] = values_of_sums(sums[chosen], spread, schema.levels)
    values += actual[:, None]

    last = by_step.take(layout.last_rows)
    columns = {name: last[name] for name in last.column_names}
    columns[survey.time_column] = _as_times([period.start for period in layout.periods], survey.calendar).take(
        layout.period
    )
    columns |= quantile_columns(schema, values) | {"mean": values[:, -1]}
    own = {
        "period": pa.array([period.kind for period in layout.periods], pa.string()).take(layout.period),
        "actual": actual,
    }
    for name, column in own.items():
        columns[free_name(name, columns)] = column
    return pa.table(columns)


def verify_periods(
    periods: pa.Table, by_step: pa.Table, origins: np.ndarray, schema: Schema, kinds: Sequence[str]
) -> None:
    """One row for each line and period. The mean of one that lies wholly ahead is the sum of its steps' means."""
    layout = _Layout.of(origins, schema, kinds)
    if not periods.select(["target", "step"]).equals(by_step.select(["target", "step"]).take(layout.last_rows)):
        raise Unverified(f"the rows of the periods are not the {len(layout.line):,} that the forecast calls for")
    means = by_step["mean"].to_numpy().reshape(-1, schema.horizon)
    for number, period in enumerate(layout.periods):
        rows = layout.period == number
        summed = means[layout.line[rows], period.steps]
        error = np.abs(periods["mean"].to_numpy()[rows] - summed.sum(axis=1))
        if not period.elapsed and not (error <= 1e-9 * np.abs(summed).sum(axis=1)).all():
            raise Unverified("the means of the periods are not the sums of the forecast's")
    verify_values(periods.select(periods.column_names[periods.column_names.index("target") :]), schema)


@dataclass(frozen=True)
class _Layout:
    """The table's R rows: for each line, each period that ends within its horizon."""

    periods: list[Period]  # those after each distinct origin
    line: np.ndarray  # R
    period: np.ndarray  # R places in `periods`
    last_rows: np.ndarray  # R rows of the table by step

    @classmethod
    def of(cls, origins: np.ndarray, schema: Schema, kinds: Sequence[str]) -> "_Layout":
        periods = []
        lines = [np.zeros(0, np.int64)]
        for origin in np.unique(origins).tolist():
            for kind in kinds:
                ending = [each for each in periods_after(origin, schema.horizon, kind, schema.calendar) if each.ends]
                periods += ending
                lines += [np.flatnonzero(origins == origin)] * len(ending)
        line = np.concatenate(lines)
        period = np.repeat(np.arange(len(periods)), np.array([len(each) for each in lines[1:]], np.int64))
        order = np.argsort(line, kind="stable")
        last_steps = np.array([each.steps.stop - 1 for each in periods], np.int64)
        return cls(periods, line[order], period[order], (line * schema.horizon + last_steps[period])[order])


def _as_times(dates: list[np.datetime64], calendar: Calendar) -> pa.Array:
    """Local midnights, as the input stores its times."""
    daily = Calendar("day", zone=calendar.zone, storage=calendar.storage, spelling=calendar.spelling)
    return daily.times(np.array(dates, "M8[D]").astype(np.int64))
