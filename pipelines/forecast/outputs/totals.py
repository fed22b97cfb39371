"""The `totals` table, from the reconciled forecasts of the parts."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from ...core.panel import Panel
from ...inference.tables import Unverified
from ...ingest.survey import Survey
from ...readers.column_types import plain_array
from ...readers.numbers import to_categories, to_numbers
from ...readers.source import ColumnValues
from ..forecaster.prediction import Prediction
from ..forecaster.sums import Groups, group_keys, grouping_name, static_columns, terms_of, values_of_sums
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import OUTPUT_COLUMNS, ForecastConfig
from ..inputs.schema import Schema
from ..inputs.status import SKIPPED
from .tables import quantile_columns, verify_values


@dataclass(frozen=True)
class Totals:
    """T totals as far as some blocks hold their parts."""

    keys: np.ndarray
    grouping: np.ndarray  # T places in the config's `totals`
    sums: np.ndarray  # T×H×C×4 of the parts' terms
    parts: np.ndarray  # T×C: how many have a forecast
    ids: pa.Table  # of any one part
    static: np.ndarray

    @classmethod
    def of(cls, panel: Panel, prediction: Prediction, schema: Schema, config: ForecastConfig) -> "Totals":
        groups, counted = Groups.of(group_keys(panel, config)), prediction.status != SKIPPED
        terms = np.where(counted[:, None, :, None], terms_of(prediction.values, panel, schema), 0)
        ids = pa.table({"": panel.key, **panel.ids}).take(groups.first_row)  # no column of a user's is nameless
        return cls(
            groups.keys, groups.grouping, groups.sum(terms), groups.sum(counted), ids, panel.static[groups.first_row]
        )

    def take(self, rows: np.ndarray) -> "Totals":
        return Totals(
            self.keys[rows],
            self.grouping[rows],
            self.sums[rows],
            self.parts[rows],
            self.ids.take(rows),
            self.static[rows],
        )

    @classmethod
    def merge(cls, by_block: Sequence["Totals"]) -> "Totals":
        keys, grouping, sums, parts, static = (
            np.concatenate([getattr(each, name) for each in by_block])
            for name in ("keys", "grouping", "sums", "parts", "static")
        )
        groups = Groups.of(keys[:, None])
        ids, first = pa.concat_tables(each.ids for each in by_block).take(groups.first_row), groups.first_row
        merged = cls(groups.keys, grouping[first], groups.sum(sums), groups.sum(parts), ids, static[first])
        return merged.take(np.argsort(merged.grouping, kind="stable"))


def totals_table(
    totals: Totals, forecaster: TrainedForecaster, config: ForecastConfig, survey: Survey, raw: ColumnValues
) -> pa.Table:
    schema, data, names = forecaster.schema, config.data, [grouping_name(each) for each in config.totals]
    values = np.empty((*totals.sums.shape[:-1], len(schema.levels) + 1))
    for number, name in enumerate(names):
        chosen = totals.grouping == number
        values[chosen] = values_of_sums(totals.sums[chosen], forecaster.sums.spreads[name], schema.levels)
    total, target = np.nonzero(totals.parts)
    flat = values[total, :, target].reshape(-1, values.shape[-1])
    step = np.tile(np.arange(1, schema.horizon + 1), len(total))
    total, target = total.repeat(schema.horizon), target.repeat(schema.horizon)

    def where_it_groups(name: str, column: pa.Array | pa.ChunkedArray) -> pa.Array:
        groups = np.array([name in grouping for grouping in config.totals])[totals.grouping]
        return column.take(pa.array(total, mask=~groups[total]))

    labels = {
        shown: where_it_groups(name, totals.ids[shown])
        for name, shown in zip(data.id, totals.ids.column_names[1:], strict=True)
    }
    for name in static_columns(config):
        written = _as_written(
            totals.static[:, data.static.index(name)], raw(name), name, name in survey.categorical, config
        )
        labels[f"{name}_id" if re.fullmatch(OUTPUT_COLUMNS, name) else name] = where_it_groups(name, written)
    times = survey.calendar.times(survey.origin + np.arange(schema.horizon + 1))
    return pa.table(
        {
            **labels,
            survey.time_column: times.take(step),
            "target": pa.array(schema.targets).take(target),
            "step": step,
            "origin": times.take(0 * step),
            **quantile_columns(schema, flat),
            "model": pa.repeat(forecaster.label, len(flat)),
            "mean": flat[:, -1],
            "grouping": pa.array(names).take(totals.grouping[total]),
        }
    )


def verified_sums(table: pa.Table, totals: Totals, schema: Schema, config: ForecastConfig) -> np.ndarray:
    """Check one file of the table. Returns its means summed into G×C×H."""
    count = int((totals.parts > 0).sum())
    if not np.array_equal(table["step"].to_numpy(), np.tile(np.arange(1, schema.horizon + 1), count)):
        raise Unverified(f"the totals' {len(table):,} rows are not those of {count:,} totals")
    verify_values(table.select(table.column_names[table.column_names.index("target") :]), schema)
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
    wanted, codes = np.unique(stored[~np.isnan(stored)]), np.zeros(0)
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
