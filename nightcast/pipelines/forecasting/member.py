"""One model of a forecaster: its settings, its weights, and its forecast for windows of a panel."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any

import numpy as np

from nightcast.models.registry import LOCAL, find
from nightcast.pipelines.forecasting.schema import Schema
from nightcast.pipelines.panel import Panel

BASELINE = "seasonal_naive"
BATCH_CELLS = 250_000  # context values per batch: large enough for the matrix units, small enough for the cache

Weights = dict[str, np.ndarray]


@dataclass(frozen=True)
class Member:
    name: str
    context_length: int
    settings: dict[str, Any] = field(default_factory=dict)  # the network's keyword arguments, defaults included
    weights: Weights = field(default_factory=dict, compare=False, repr=False)

    @property
    def is_network(self) -> bool:
        return self.name not in LOCAL

    def forecast(self, panel: Panel, schema: Schema, series: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """B×H×C×Q in the targets' own units; NaN for a target with no value in its context."""
        size = max(1, BATCH_CELLS // (self.context_length * len(schema.targets)))
        batches = [(series[i : i + size], origins[i : i + size]) for i in range(0, len(series), size)]
        if self.is_network and batches:
            from nightcast.pipelines.forecasting.network import forecast_batches  # torch is slow to import

            parts = forecast_batches(self, panel, schema, batches)
        else:
            parts = self._local_batches(panel, schema, batches)
        return np.concatenate([np.empty((0, schema.horizon, len(schema.targets), len(schema.levels))), *parts])

    def _local_batches(
        self, panel: Panel, schema: Schema, batches: list[tuple[np.ndarray, np.ndarray]]
    ) -> Iterator[np.ndarray]:
        # A normal distribution's deviation is 1.25 times its mean absolute error.
        spread = 1.25 * np.array([NormalDist().inv_cdf(level) for level in schema.levels])
        seasons = schema.calendar.seasons
        for series, origins in batches:
            # Steps before every series of the batch began change no result, and would cost most of the time.
            length = min(self.context_length, max(int((origins - panel.start[series]).max()) + 1, 2))
            context = panel.gather(panel.targets, series, origins + 1 - length, length)
            rows = context.transpose(0, 2, 1).reshape(-1, length)  # B·C×L
            usable = ~np.isnan(rows).all(axis=1)
            quantiles = np.full((len(rows), schema.horizon, len(spread)), np.nan)
            if usable.any():
                forecast, error = find(self.name)(rows[usable], seasons, schema.horizon)
                quantiles[usable] = forecast[..., None] + error[..., None] * spread
            yield quantiles.reshape(len(series), -1, *quantiles.shape[1:]).transpose(0, 2, 1, 3)


def flatten_weights(groups: dict[str, Weights]) -> Weights:
    """Several networks' weights as one safetensors file holds them."""
    return {f"{group}/{name}": array for group, weights in groups.items() for name, array in weights.items()}


def weights_under(group: str, flat: Weights) -> Weights:
    return {name.removeprefix(f"{group}/"): array for name, array in flat.items() if name.startswith(f"{group}/")}
