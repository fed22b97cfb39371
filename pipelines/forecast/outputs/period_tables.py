"""The tables `periods` and `period_totals`: calendar weeks, months and quarters, as actuals so far plus forecast.

Both are made from a table that has every step of the horizon for each of N lines, a line being one target of one
series or total.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import Calendar
from ...core.panel import Panel
from ...inference.tables import Unverified
from ...ingest.survey import Survey
from ..adjustments.last_step import without_incomplete
from ..forecaster.dependence import SYSTEM, Lines, by_line, terms_width, with_estimates
from ..forecaster.sums import SERIES, period_name
from ..forecaster.trained import TrainedForecaster
from ..inputs.periods import Period, elapsed_part, periods_after
from ..inputs.schema import Schema
from .tables import free_name, quantile_columns, system_column, verify_values


def period_sums(panel: Panel, lines: Lines, forecaster: TrainedForecaster, kinds: Sequence[str]) -> np.ndarray:
    """For each line of the panel and each of its periods, R×·: the sum of what has happened, and then the terms."""
    schema = forecaster.schema
    dependence = forecaster.sums.dependence
    targets = len(schema.targets)
    panel = without_incomplete(panel, schema)
    layout = Layout.of(panel.origin.repeat(targets), schema, kinds)
    sums = np.zeros((len(layout.line), 1 + terms_width(schema)))
    for number, period in enumerate(layout.periods):
        rows = np.flatnonzero(layout.period == number)
        own = lines.where(layout.line[rows])
        terms = dependence.terms(own, period.steps)
        if period.elapsed:
            series = layout.line[rows][::targets] // targets
            observed, estimates = map(by_line, elapsed_part(panel, series, period.elapsed, schema.calendar))
            terms = with_estimates(terms, estimates, own)
            sums[rows, 0] = observed.sum(axis=1)
        sums[rows, 1:] = terms
    return sums


def periods_table(
    by_step: pa.Table,
    sums: np.ndarray,
    layout: "Layout",
    forecaster: TrainedForecaster,
    survey: Survey,
    groupings: np.ndarray | None = None,
) -> pa.Table:
    """From the `period_sums` of its rows, and for totals the names of the N lines' groupings.

    A row has the columns of the row of `by_step` for the period's last step, with the period's start as its time.
    """
    schema = forecaster.schema
    dependence = forecaster.sums.dependence
    last = by_step.take(layout.last_rows)
    target = pc.index_in(last["target"], pa.array(schema.targets)).to_numpy()
    values = np.empty((len(sums), len(schema.levels) + 1))
    actual = sums[:, 0]
    kinds = np.array([period.kind for period in layout.periods], str)[layout.period]
    groupings = np.full(len(sums), SERIES) if groupings is None else groupings[layout.line]
    for kind, grouping in product(np.unique(kinds).tolist(), np.unique(groupings).tolist()):
        rows = (kinds == kind) & (groupings == grouping)
        correlation = dependence.correlation(grouping, target[rows])
        values[rows] = dependence.values(sums[rows, 1:], schema.levels, correlation, period_name(kind, grouping))
    values += actual[:, None]

    columns = {name: last[name] for name in last.column_names}
    columns[survey.time_column] = _as_times([period.start for period in layout.periods], survey.calendar).take(
        layout.period
    )
    columns |= quantile_columns(schema, values) | {"mean": values[:, -1]}
    columns |= system_column(last, actual + sums[:, 1 + SYSTEM])
    own = {
        "period": pa.array(kinds, pa.string()),
        "actual": actual,
    }
    for name, column in own.items():
        columns[free_name(name, columns)] = column
    return pa.table(columns)


def verify_periods(periods: pa.Table, by_step: pa.Table, layout: "Layout", schema: Schema) -> None:
    """One row for each line and period. The mean of one that lies wholly ahead is the sum of its steps' means."""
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
class Layout:
    """The table's R rows: for each line, each period that ends within its horizon."""

    periods: list[Period]  # those after each distinct origin
    line: np.ndarray  # R
    period: np.ndarray  # R places in `periods`
    last_rows: np.ndarray  # R rows of the table by step

    @classmethod
    def of(cls, origins: np.ndarray, schema: Schema, kinds: Sequence[str]) -> "Layout":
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
