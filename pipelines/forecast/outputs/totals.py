"""The tables `totals` and `period_totals`, from the reconciled forecasts of the parts."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from ...core.panel import Panel
from ...inference.tables import Tables, Unverified
from ...ingest.survey import Survey
from ...readers.cells.numbers import plain_array, to_categories, to_numbers
from ...readers.source import ColumnValues
from ...readers.values.spellings import require_one_spelling
from ..forecaster.dependence import SYSTEM, Lines
from ..forecaster.prediction import Prediction
from ..forecaster.sums import Groups, Partial, group_keys, grouping_name, static_columns
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import OUTPUT_COLUMNS, ForecastConfig
from ..inputs.schema import Schema
from ..inputs.selling import has_ended
from ..inputs.status import SKIPPED
from ..inputs.subtotals import is_subtotal
from .period_tables import Layout, period_sums, periods_table, verify_periods
from .tables import free_name, point_columns, quantile_columns, verify_values, with_system


@dataclass(frozen=True)
class Totals(Partial):
    """T totals as far as some blocks hold their parts."""

    grouping: np.ndarray  # T places in the config's `totals`
    sums: np.ndarray  # T×C×H×· of the parts' terms
    periods: np.ndarray  # T×C×periods×· of their `period_sums`
    parts: np.ndarray  # T×C: how many have a forecast
    skipped: np.ndarray  # T×C: how many have none, though they have not ended
    ids: pa.Table  # of any one part
    static: np.ndarray

    summed = ("sums", "periods", "parts", "skipped")

    @classmethod
    def of(
        cls, panel: Panel, prediction: Prediction, lines: Lines, forecaster: TrainedForecaster, config: ForecastConfig
    ) -> "Totals":
        """From the `lines` of every target of every series."""
        groups = Groups.of(group_keys(panel, config))
        is_part = ~is_subtotal(panel)[:, None]
        counted = is_part & (prediction.status != SKIPPED)

        def summed(of_lines: np.ndarray) -> np.ndarray:
            by_series = of_lines.reshape(*counted.shape, -1, of_lines.shape[-1])
            return groups.sum(by_series * counted[:, :, None, None])

        return cls(
            keys=groups.keys,
            grouping=groups.grouping,
            sums=summed(forecaster.sums.dependence.terms_by_step(lines)),
            periods=summed(period_sums(panel, lines, forecaster, config.periods)),
            parts=groups.sum(counted),
            skipped=groups.sum(is_part & ~counted & ~has_ended(panel)[:, None]),
            ids=pa.table({"": panel.key, **panel.ids}).take(groups.first_row),  # no column of a user's is nameless
            static=panel.static[groups.first_row],
        )

    @property
    def lines(self) -> tuple[np.ndarray, np.ndarray]:
        """The totals and targets that get rows. A group of nothing but subtotals is no total."""
        total, target = np.nonzero(self.parts + self.skipped)
        return total, target

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        return replace(super().join(parts), ids=pa.concat_tables(part.ids for part in parts))

    def where(self, chosen: np.ndarray | int) -> Self:
        """By positions only."""
        return replace(super().where(chosen), ids=self.ids.take(chosen))

    @classmethod
    def merge(cls, parts: Sequence[Self]) -> Self:
        merged = super().merge(parts)
        return merged.where(np.argsort(merged.grouping, kind="stable"))


def totals_tables(
    totals: Totals, forecaster: TrainedForecaster, config: ForecastConfig, survey: Survey, raw: ColumnValues
) -> Tables:
    """`raw` gives the input's values of a static column, since the panel has only their hashes."""
    schema = forecaster.schema
    dependence = forecaster.sums.dependence
    names = [grouping_name(columns) for columns in config.totals]
    by_total = np.empty((*totals.sums.shape[:-1], len(schema.levels) + 1))
    for number, name in enumerate(names):
        chosen = totals.grouping == number
        correlation = dependence.correlation(name, np.arange(len(schema.targets))[:, None])
        by_total[chosen] = dependence.values(totals.sums[chosen], schema.levels, correlation, name)
    total, target = totals.lines
    values = by_total[total, target].reshape(-1, by_total.shape[-1])
    total_of_row = total.repeat(schema.horizon)
    step = np.tile(np.arange(1, schema.horizon + 1), len(total))
    origin = np.full(len(step), survey.origin)
    by_step = pa.table(
        {
            **_labels(totals, total_of_row, config, survey, raw),
            **point_columns(survey, schema, target=target.repeat(schema.horizon), origin=origin, step=step),
            **quantile_columns(schema, values),
            "model": pa.repeat(forecaster.label, len(values)),
            "mean": values[:, -1],
            "grouping": pa.array(names).take(totals.grouping[total_of_row]),
        }
    )
    if config.edits:
        by_step = with_system(by_step, totals.sums[total, target, :, SYSTEM].ravel())
    skipped = totals.skipped[total, target].astype(np.int64).repeat(schema.horizon)
    by_step = by_step.append_column(free_name("skipped", by_step.column_names), [skipped])
    is_empty = totals.parts[total, target] == 0
    tables = {"totals": _blanked(by_step, is_empty)}
    if not config.periods:
        return tables
    layout = Layout.of(np.full(len(total), survey.origin), schema, config.periods)
    sums = totals.periods[total, target].reshape(-1, totals.periods.shape[-1])
    by_period = periods_table(by_step, sums, layout, forecaster, survey, np.array(names)[totals.grouping[total]])
    return tables | {"period_totals": _blanked(by_period, is_empty)}


def _blanked(table: pa.Table, is_empty: np.ndarray) -> pa.Table:
    """With null for the amounts of the lines that have no part left, as zero would pass for a forecast."""
    rows = _of_rows(is_empty, table)
    for place in range(table.column_names.index("forecast"), table.num_columns):
        if pa.types.is_floating(table.field(place).type):
            table = table.set_column(place, table.field(place), pa.array(table[place].to_numpy(), mask=rows))
    return table


def _of_rows(of_lines: np.ndarray, table: pa.Table) -> np.ndarray:
    """All totals have one origin, so each line has as many rows as the next."""
    return of_lines.repeat(len(table) // max(len(of_lines), 1))


def _labels(
    totals: Totals, total_of_row: np.ndarray, config: ForecastConfig, survey: Survey, raw: ColumnValues
) -> dict[str, pa.Array]:
    """The id and static columns that name each row's total. One that it sums over is null."""
    data = config.data

    def where_it_groups(name: str, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        groups_by_it = np.array([name in grouping for grouping in config.totals])
        return column.take(pa.array(total_of_row, mask=~groups_by_it[totals.grouping[total_of_row]]))

    labels = {}
    for name, shown in zip(data.id, totals.ids.column_names[1:], strict=True):
        labels[shown] = where_it_groups(name, totals.ids[shown])
        require_one_spelling(labels[shown], name, data)
    for name in static_columns(config):
        stored = totals.static[:, data.static.index(name)]
        written = _as_written(stored, raw(name), name, name in survey.categorical, config)
        shown = f"{name}_id" if re.fullmatch(OUTPUT_COLUMNS, name) else name
        labels[shown] = where_it_groups(name, written)
        require_one_spelling(labels[shown], name, data)
    return labels


def verified_sums(tables: Tables, totals: Totals, schema: Schema, config: ForecastConfig, survey: Survey) -> np.ndarray:
    """Check one file of each table. Returns the totals' means summed into G×C×H."""
    table = tables["totals"]
    has_parts = totals.parts[totals.lines] > 0
    count = len(has_parts)
    if not np.array_equal(table["step"].to_numpy(), np.tile(np.arange(1, schema.horizon + 1), count)):
        raise Unverified(f"the totals' {len(table):,} rows are not those of {count:,} totals")
    table = table.filter(_of_rows(has_parts, table))
    verify_values(table.select(table.column_names[table.column_names.index("target") :]), schema)
    if config.periods:
        by_period = tables["period_totals"].filter(_of_rows(has_parts, tables["period_totals"]))
        layout = Layout.of(np.full(has_parts.sum(), survey.origin), schema, config.periods)
        verify_periods(by_period, table, layout, schema)
    names = list(map(grouping_name, config.totals))
    sums = np.zeros((len(names), len(schema.targets), schema.horizon))
    for row in table.group_by(["grouping", "target", "step"]).aggregate([("mean", "sum")]).to_pylist():
        sums[names.index(row["grouping"]), schema.targets.index(row["target"]), row["step"] - 1] = row["mean_sum"]
    return sums


def verify_adding_up(by_grouping: np.ndarray, of_series: np.ndarray) -> None:
    """Every grouping must hold the whole of the forecast. `of_series` is 2×C×H: the sums of its means and sizes."""
    if not (np.abs(by_grouping - of_series[0]) <= 1e-9 * of_series[1]).all():
        raise Unverified("the totals' means do not add up to the forecast's")


def _as_written(
    stored: np.ndarray, batches: Iterable[pa.ChunkedArray], name: str, is_category: bool, config: ForecastConfig
) -> pa.Array:
    """A panel holds static values as numbers or hashes. The input is read until it has shown each of them."""
    wanted = np.unique(stored[~np.isnan(stored)])
    codes = np.zeros(0)
    written: list[pa.Array] = []
    for batch in batches:
        distinct = plain_array(batch).unique()
        written.append(distinct.cast(written[0].type) if written else distinct)
        if is_category:
            found = to_categories(distinct, config.data.missing)
        else:
            found = to_numbers(distinct, name, config.data.missing, config.data.decimal)
        codes = np.concatenate([codes, found])
        if np.isin(wanted, codes).all():
            break
    if not np.isin(wanted, codes).all():
        raise Unverified(f"the input no longer holds every value of `{name}`")
    order = np.argsort(codes, kind="stable")
    places = order[np.searchsorted(codes[order], stored).clip(max=len(codes) - 1)]
    return pa.concat_arrays(written).take(pa.array(places, mask=np.isnan(stored)))
