"""Some series' `forecast`, `series`, `cumulative`, `paths` and `edits` tables, their checks, and their history."""

from collections.abc import Container, Sequence
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.panel import Panel
from ...inference.tables import Unverified
from ...ingest.survey import Survey
from ...publish import manifests, nothing_published, read_table
from ..forecaster.dependence import SYSTEM, Lines
from ..forecaster.editing import Changes
from ..forecaster.prediction import Prediction
from ..forecaster.sums import steps_name
from ..forecaster.trained import TrainedForecaster
from ..inputs.schema import Schema
from ..inputs.selling import lifecycle_columns
from ..inputs.status import SKIPPED, STATUSES
from .lost_sales import lost_columns


def quantile_column(level: float) -> str:
    """0.1 is q10, and 0.025 is q2_5."""
    return f"q{(Decimal(str(level)) * 100).normalize():f}".replace(".", "_")


def free_name(name: str, taken: Container[str]) -> str:
    """For a column of ours that a user's id, static or time column may be named like. The user's keeps its name."""
    return free_name(f"{name}_", taken) if name in taken else name


def id_columns(panel: Panel, series: np.ndarray) -> dict[str, pa.Array]:
    return {name: column.take(series) for name, column in panel.ids.items()}


def point_columns(
    survey: Survey, schema: Schema, *, target: np.ndarray, origin: np.ndarray, step: np.ndarray
) -> dict[str, pa.Array]:
    """The columns that say which points of their series or totals these are."""
    first = int(origin.min()) if len(origin) else 0
    times = survey.calendar.times(np.arange(first, origin.max(initial=first) + schema.horizon + 1))
    return {
        survey.time_column: times.take(origin - first + step),
        "target": _texts(schema.targets, target),
        "step": pa.array(step, pa.int64()),
        "origin": times.take(origin - first),
    }


def quantile_columns(schema: Schema, quantiles: np.ndarray) -> dict[str, np.ndarray]:
    """From P×(Q+1) quantiles and means."""
    asked = {quantile_column(level): quantiles[:, schema.place(level)] for level in schema.quantiles}
    return {"forecast": quantiles[:, schema.place(0.5)], **asked}


def forecast_table(panel: Panel, prediction: Prediction, forecaster: TrainedForecaster, survey: Survey) -> pa.Table:
    """Every step of each series and target that is not skipped, in that order."""
    schema = forecaster.schema
    series, target = np.nonzero(prediction.status != SKIPPED)
    values = prediction.values[series, :, target].reshape(-1, len(schema.levels) + 1)
    points = id_columns(panel, series.repeat(schema.horizon)) | point_columns(
        survey,
        schema,
        target=target.repeat(schema.horizon),
        origin=panel.origin[series].repeat(schema.horizon),
        step=np.tile(np.arange(1, schema.horizon + 1), len(series)),
    )
    model = _texts(forecaster.labels, prediction.model[series, target].repeat(schema.horizon))
    return pa.table(points | quantile_columns(schema, values) | {"model": model, "mean": values[:, -1]})


def with_system(table: pa.Table, means: np.ndarray) -> pa.Table:
    """With the means that it would have without edits, after its own."""
    return table.add_column(table.column_names.index("mean") + 1, _system_name(table), [means])


def system_column(table: pa.Table, means: np.ndarray) -> dict[str, np.ndarray]:
    """What takes the place of that column, if the table has it."""
    return {name: means} if (name := _system_name(table)) in table.column_names else {}


def edits_table(panel: Panel, system: Prediction, unedited: pa.Table, changes: Changes) -> pa.Table:
    """The rows of the `unedited` forecast that edits have set, each with its new mean and the edit that gave it."""
    series, cells = changes.in_panel(panel)
    line = (system.status != SKIPPED).cumsum().reshape(system.status.shape)[series, cells.target] - 1
    table = unedited.take(line * system.values.shape[1] + cells.step)
    own = {
        "edited": pa.array(cells.mean),
        "reason": changes.reasons.take(cells.row),
        "edit": pa.array(changes.numbers[cells.row]),
        "grouping": changes.groupings.take(cells.row),
    }
    for name, column in own.items():
        table = table.append_column(free_name(name, table.column_names), column)
    return table


def series_table(panel: Panel, prediction: Prediction, schema: Schema) -> pa.Table:
    series, target = np.divmod(np.arange(prediction.status.size), len(schema.targets))
    return pa.table(
        {
            **id_columns(panel, series),
            "target": _texts(schema.targets, target),
            "status": _texts(STATUSES, prediction.status.ravel()),
            "reason": prediction.reason,
            **{name: counts.ravel() for name, counts in panel.repairs.items()},
            "spikes": prediction.spikes.ravel(),
            **{free_name(name, panel.ids): column for name, column in lost_columns(panel, prediction).items()},
            **lifecycle_columns(panel, series, schema.calendar),
        }
    )


def cumulative_table(forecast: pa.Table, lines: Lines, leads: np.ndarray, forecaster: TrainedForecaster) -> pa.Table:
    """Of the forecast's N lines, each over its N×· `leads`. A row has the keys of the last step that it sums."""
    schema = forecaster.schema
    dependence = forecaster.sums.dependence
    values = np.empty((*leads.shape, len(schema.levels) + 1))
    system = np.empty(leads.shape)
    for steps in np.unique(leads[leads > 0]).tolist():
        line, place = np.nonzero(leads == steps)
        terms = dependence.terms(lines.where(line), slice(0, steps))
        values[line, place] = dependence.values(terms, schema.levels, level=steps_name(steps))
        system[line, place] = terms[:, SYSTEM]
    values = values[leads > 0]
    last = forecast.take(_last_rows(leads, schema.horizon))
    columns = {name: last[name] for name in last.column_names} | system_column(last, system[leads > 0])
    return pa.table(columns | quantile_columns(schema, values) | {"mean": values[:, -1]})


def paths_table(forecast: pa.Table, paths: np.ndarray) -> pa.Table:
    """From the N×H×P paths of the forecast's lines. A path's steps follow each other."""
    lines, horizon, count = paths.shape
    rows = np.arange(len(forecast)).reshape(lines, 1, horizon).repeat(count, axis=1).ravel()
    keys = forecast.select(range(forecast.column_names.index("forecast"))).take(rows)
    path = np.tile(np.arange(1, count + 1).repeat(horizon), lines)
    keys = keys.append_column(free_name("path", keys.column_names), [path])
    return keys.append_column(free_name("value", keys.column_names), [paths.swapaxes(1, 2).ravel()])


def verify(forecast: pa.Table, series: pa.Table, ids: Sequence[str], schema: Schema) -> None:
    """Complete, unique, finite and in order: each series and target that is not skipped has every step, once."""
    key = [*ids, "target"]
    if len(series.group_by(key, use_threads=False).aggregate([])) != len(series):
        raise Unverified("a series stands twice in the series table")
    forecast_for = series.filter(pc.not_equal(series["status"], STATUSES[SKIPPED])).select(key)
    expected = forecast_for.take(np.arange(len(forecast_for)).repeat(schema.horizon))
    steps = np.tile(np.arange(1, schema.horizon + 1), len(forecast_for))
    if not (forecast.select(key).equals(expected) and np.array_equal(forecast["step"].to_numpy(), steps)):
        raise Unverified(
            f"the forecast's {len(forecast):,} rows are not the {len(expected):,} that its series call for"
        )
    verify_values(forecast, schema)


def verify_values(forecast: pa.Table, schema: Schema) -> None:
    quantiles = [forecast[quantile_column(level)].to_numpy() for level in schema.quantiles]
    values = np.array([forecast["mean"].to_numpy(), forecast["forecast"].to_numpy(), *quantiles])
    if any(column.null_count for column in forecast.columns) or not np.isfinite(values).all():
        raise Unverified("the forecast holds a value that is missing or not finite")
    if (np.diff(values[2:], axis=0) < 0).any():
        raise Unverified("the forecast's quantiles cross")


def verify_cumulative(
    cumulative: pa.Table, forecast: pa.Table, ids: list[str], schema: Schema, leads: np.ndarray
) -> None:
    """One row for each series, target and number of steps, whose mean is the sum of the forecast's."""
    means = forecast["mean"].to_numpy().reshape(-1, schema.horizon)
    keys = [*ids, "target", "step"]
    last_rows = _last_rows(leads, schema.horizon)
    if not cumulative.select(keys).equals(forecast.select(keys).take(last_rows)):
        raise Unverified(f"the cumulative table's rows are not the {len(last_rows):,} that the forecast calls for")
    sums = means.cumsum(axis=1).ravel()[last_rows]
    sizes = np.abs(means).cumsum(axis=1).ravel()[last_rows]
    if not (np.abs(cumulative["mean"].to_numpy() - sums) <= 1e-9 * sizes).all():
        raise Unverified("the cumulative means are not the sums of the forecast's")
    verify_values(cumulative.drop_columns(ids), schema)


def verify_paths(paths: pa.Table, forecast: pa.Table, count: int) -> None:
    if len(paths) != len(forecast) * count:
        raise Unverified(f"the paths' {len(paths):,} rows are not {count:,} for each of the forecast's")
    if not np.isfinite(paths.columns[-1].to_numpy()).all():
        raise Unverified("the paths hold a value that is missing or not finite")


def read_history(output: str | Path) -> pd.DataFrame:
    """Every kept forecast once, oldest origin first, with the `run_id` that made it."""
    runs = [manifest["run_id"] for manifest in manifests(output)]
    if not runs:
        raise nothing_published(output)
    frames = [read_table(output, run_id, "forecast").assign(run_id=run_id) for run_id in runs]
    history = pd.concat(frames, ignore_index=True).sort_values("run_id", kind="stable")
    # With `origin: per_series`, a series that has not advanced is forecast from the same origin night after night.
    keys = list(frames[-1].loc[:, :"origin"].columns)
    return history.drop_duplicates(keys, keep="last").sort_index(ignore_index=True)


def _system_name(table: pa.Table) -> str:
    return free_name("system", table.column_names[: table.column_names.index("forecast")])


def _last_rows(leads: np.ndarray, horizon: int) -> np.ndarray:
    return (np.arange(len(leads))[:, None] * horizon + leads - 1)[leads > 0]


def _texts(texts: Sequence[str], places: np.ndarray) -> pa.Array:
    return pa.array(texts, pa.string()).take(places)
