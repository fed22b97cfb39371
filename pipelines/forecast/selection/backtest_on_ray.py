"""The backtest's forecasts, shared out through Ray Data."""

import numpy as np
import pyarrow as pa
import ray

from ...inference.mapping import map_tables
from ..adjustments.normal import NormalPanel
from ..config import ForecastConfig
from ..members.kinds import gains_from_gpus
from ..members.member import Member
from ..schema import Schema
from .backtest import Forecasts, forecast_members

LEAST_POINTS = 15_000  # per task: fewer cost less than starting it


def forecast_on_ray(
    config: ForecastConfig,
    members: dict[str, Member],
    panel: NormalPanel,
    schema: Schema,
    series: np.ndarray,
    origins: np.ndarray,
) -> Forecasts:
    points = len(series) * len(schema.targets) * max(schema.horizon, 15)  # reading a context costs as much as 15 steps
    tasks = min(points // LEAST_POINTS, len(series), int(ray.cluster_resources()["CPU"]))
    if tasks <= 1:
        return forecast_members(members, panel, schema, series, origins)

    def forecast(windows: pa.Table) -> pa.Table:
        chosen = windows["window"].to_numpy()
        forecasts = forecast_members(members, panel, schema, series[chosen], origins[chosen])
        for name, (quantiles, seconds) in forecasts.items():
            windows = windows.append_column(
                name, pa.FixedSizeListArray.from_arrays(quantiles.ravel(), quantiles[0].size)
            )
            windows = windows.append_column(f"{name} seconds", [np.full(len(chosen), seconds / len(chosen))])
        return windows

    parts = [pa.table({"window": part}) for part in np.array_split(np.arange(len(series)), tasks)]
    done = map_tables(ray.data.from_arrow(parts), forecast, gpus=gains_from_gpus(config, members))
    table = pa.concat_tables(done).sort_by("window")
    shape = len(series), schema.horizon, len(schema.targets), len(schema.levels) + 1
    return {
        name: (
            table[name].combine_chunks().flatten().to_numpy().reshape(shape),
            table[f"{name} seconds"].to_numpy().sum(),
        )
        for name in members
    }
