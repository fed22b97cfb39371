"""The `forecast` and `series` tables of some series, and the checks they must pass."""

from collections.abc import Sequence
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
from ..forecaster.prediction import Prediction
from ..forecaster.sums import steps_name, terms_of, values_of_sums
from ..forecaster.trained import TrainedForecaster
from ..inputs.schema import Schema
from ..inputs.status import SKIPPED, STATUSES


def quantile_column(level: float) -> str:
    """0.1 is q10, and 0.025 is q2_5."""
    return f"q{(Decimal(str(level)) * 100).normalize():f}".replace(".", "_")


def point_columns(
    panel: Panel,
    survey: Survey,
    schema: Schema,
    *,
    series: np.ndarray,
    target: np.ndarray,
    origin: np.ndarray,
    step: np.ndarray,
) -> dict[str, pa.Array]:
    """The columns that say which points these are."""
    first = int(origin.min()) if len(origin) else 0
    times = survey.calendar.times(np.arange(first, origin.max(initial=first) + schema.horizon + 1))
    return {
        **{name: column.take(series) for name, column in panel.ids.items()},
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
    schema, horizon = forecaster.schema, forecaster.schema.horizon
    series, target = np.nonzero(prediction.status != SKIPPED)
    quantiles = prediction.values[series, :, target].reshape(-1, len(schema.levels) + 1)
    model = _texts(forecaster.labels, prediction.model[series, target].repeat(horizon))
    step = np.tile(np.arange(1, horizon + 1), len(series))
    series, target = series.repeat(horizon), target.repeat(horizon)
    points = point_columns(panel, survey, schema, series=series, target=target, origin=panel.origin[series], step=step)
    return pa.table(points | quantile_columns(schema, quantiles) | {"model": model, "mean": quantiles[:, -1]})


def series_table(panel: Panel, prediction: Prediction, schema: Schema) -> pa.Table:
    series, target = np.divmod(np.arange(prediction.status.size), len(schema.targets))
    return pa.table(
        {
            **{name: column.take(series) for name, column in panel.ids.items()},
            "target": _texts(schema.targets, target),
            "status": _texts(STATUSES, prediction.status.ravel()),
            "reason": prediction.reason,
            **{name: counts.ravel() for name, counts in panel.repairs.items()},
            "spikes": prediction.spikes.ravel(),
        }
    )


def verify(forecast: pa.Table, series: pa.Table, ids: Sequence[str], schema: Schema) -> None:
    """Complete, unique, finite and in order: each series and target that is not skipped has every step, once."""
    key, horizon = [*ids, "target"], schema.horizon
    if len(series.group_by(key, use_threads=False).aggregate([])) != len(series):
        raise Unverified("a series stands twice in the series table")
    expected = series.filter(pc.not_equal(series["status"], STATUSES[SKIPPED])).select(key)
    expected = expected.take(np.arange(len(expected)).repeat(horizon))
    steps = np.tile(np.arange(1, horizon + 1), len(expected) // horizon)
    if not (forecast.select(key).equals(expected) and np.array_equal(forecast["step"].to_numpy(), steps)):
        raise Unverified(
            f"the forecast's {len(forecast):,} rows are not the {len(expected):,} that its series call for"
        )
    verify_values(forecast, schema)


def verify_values(forecast: pa.Table, schema: Schema) -> None:
    values = np.array(
        [forecast[name].to_numpy() for name in ["mean", "forecast", *map(quantile_column, schema.quantiles)]]
    )
    if any(column.null_count for column in forecast.columns) or not np.isfinite(values).all():
        raise Unverified("the forecast holds a value that is missing or not finite")
    if (np.diff(values[2:], axis=0) < 0).any():
        raise Unverified("the forecast's quantiles cross")


def _texts(texts: Sequence[str], places: np.ndarray) -> pa.Array:
    return pa.array(texts, pa.string()).take(places)


def cumulative_table(
    forecast: pa.Table, panel: Panel, prediction: Prediction, forecaster: TrainedForecaster, steps: list[int]
) -> pa.Table:
    """A row has the keys of the forecast's row for the last step that it sums."""
    schema, spreads = forecaster.schema, forecaster.sums.spreads
    series, target = np.nonzero(prediction.status != SKIPPED)
    terms = terms_of(prediction.values, panel, schema)[series, :, target]
    values = [
        values_of_sums(terms[:, :count].sum(axis=1), spreads[steps_name(count)], schema.levels) for count in steps
    ]
    flat = np.stack(values, axis=1).reshape(-1, len(schema.levels) + 1)
    rows = forecast.take(_last_rows(len(series), schema.horizon, steps))
    return pa.table(
        {name: rows[name] for name in rows.column_names} | quantile_columns(schema, flat) | {"mean": flat[:, -1]}
    )


def verify_cumulative(
    cumulative: pa.Table, forecast: pa.Table, ids: list[str], schema: Schema, steps: list[int]
) -> None:
    """One row for each series, target and number of steps, whose mean is the sum of the forecast's."""
    means = forecast["mean"].to_numpy().reshape(-1, schema.horizon)
    keys = [*ids, "target", "step"]
    expected = forecast.select(keys).take(_last_rows(len(means), schema.horizon, steps))
    if not cumulative.select(keys).equals(expected):
        raise Unverified(f"the cumulative table's rows are not the {len(expected):,} that the forecast calls for")
    sums, sizes = (each.cumsum(axis=1)[:, np.array(steps) - 1].ravel() for each in (means, np.abs(means)))
    if not (np.abs(cumulative["mean"].to_numpy() - sums) <= 1e-9 * sizes).all():
        raise Unverified("the cumulative means are not the sums of the forecast's")
    verify_values(cumulative.drop_columns(ids), schema)


def _last_rows(count: int, horizon: int, steps: list[int]) -> np.ndarray:
    return (np.arange(count)[:, None] * horizon + np.array(steps) - 1).ravel()


def read_history(output: str | Path) -> pd.DataFrame:
    """Every kept forecast once, oldest origin first, with the `run_id` that made it."""
    runs = [manifest["run_id"] for manifest in manifests(output)]
    if not runs:
        raise nothing_published(output)
    frames = [read_table(output, run_id, "forecast").assign(run_id=run_id) for run_id in runs]
    history = pd.concat(frames, ignore_index=True)
    # With `origin: per_series`, a series that has not advanced is forecast from the same origin night after night.
    keys = list(frames[-1].loc[:, :"origin"].columns)
    return history.sort_values("run_id", kind="stable").drop_duplicates(keys, keep="last").sort_index(ignore_index=True)
