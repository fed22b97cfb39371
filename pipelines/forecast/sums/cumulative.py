"""The `cumulative` table: each series' sums over its first so many steps."""

import numpy as np
import pyarrow as pa

from ...core.panel import Panel
from ...inference.tables import Unverified
from ..forecaster import TrainedForecaster
from ..prediction import Prediction
from ..schema import Schema
from ..status import SKIPPED
from ..tables import quantile_columns, verify_values
from .learnt import steps_name
from .spread import terms_of, values_of_sums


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
