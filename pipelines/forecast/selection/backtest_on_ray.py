"""The backtest's forecasts, shared out through Ray Data."""

import numpy as np
import pyarrow as pa
import ray

from ..adjustments.normal import NormalPanel
from ..members.member import Member
from ..schema import Schema
from .backtest import Forecasts, forecast_members

LEAST_WINDOWS = 1000  # per task, counting each target: fewer cost less than starting it


def forecast_on_ray(
    members: dict[str, Member], panel: NormalPanel, schema: Schema, series: np.ndarray, origins: np.ndarray
) -> Forecasts:
    tasks = min(len(series) * len(schema.targets) // LEAST_WINDOWS, len(series), int(ray.cluster_resources()["CPU"]))
    if tasks <= 1:
        return forecast_members(members, panel, schema, series, origins)
    shared = ray.put((members, panel, schema))

    def forecast(windows: pa.Table) -> pa.Table:
        chosen = windows["window"].to_numpy()
        forecasts = forecast_members(*ray.get(shared), series[chosen], origins[chosen])
        for name, (quantiles, seconds) in forecasts.items():
            windows = windows.append_column(
                name, pa.FixedSizeListArray.from_arrays(quantiles.ravel(), quantiles[0].size)
            )
            windows = windows.append_column(f"{name} seconds", [np.full(len(chosen), seconds / len(chosen))])
        return windows

    parts = [pa.table({"window": part}) for part in np.array_split(np.arange(len(series)), tasks)]
    done = ray.data.from_arrow(parts).map_batches(forecast, batch_size=None, batch_format="pyarrow")
    table = pa.concat_tables(ray.get(done.to_arrow_refs())).sort_by("window")
    shape = len(series), schema.horizon, len(schema.targets), len(schema.levels) + 1
    return {
        name: (
            table[name].combine_chunks().flatten().to_numpy().reshape(shape),
            table[f"{name} seconds"].to_numpy().sum(),
        )
        for name in members
    }
