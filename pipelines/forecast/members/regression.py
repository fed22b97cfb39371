"""A member that regresses each series on the calendar and on the states that are known ahead, such as a promotion.

It reads no amounts: a total's mean price drifts with its range, and would pass for the cause of its trend.
"""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ....models.gaps import fill_seasonally
from ....models.registry import find
from ..adjustments.normal import NormalPanel
from ..inputs.clock import distinct_steps
from ..inputs.metrics import normal_scores
from ..inputs.schema import Schema
from .member import Batch, Circumstances, Member

CONTEXT = 768  # steps. The cost grows with their square

# These decide a stored forecaster's features, so a change needs a new setting.
WAVES = {"month": 8, "year": 4}  # harmonics of the cycles that have no whole number of steps
WAVE_HEIGHT = 0.25
MOST_CATEGORIES = 24
AROUND = {-2: 0.4, -1: 0.6, 0: 1.0, 1: 0.4}  # a state's height at so many steps from it: people prepare for an event
LENGTH_DIGITS = 5  # binary ones. Contexts of like length are cut to one, which they can then share a covariance for


class RegressionMember(Member):
    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], circumstances: Circumstances) -> Self:
        return cls(name, CONTEXT)

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        for series, origins in batches:
            lengths = np.clip(origins - panel.start[series] + 1, 1, self.context_length)
            grain = 2 ** np.maximum(np.frexp(lengths)[1] - LENGTH_DIGITS, 0)
            lengths -= lengths % grain
            values = np.empty((len(series), schema.horizon, len(schema.targets), len(schema.levels) + 1))
            for length in np.unique(lengths).tolist():
                alike = lengths == length
                values[alike] = self._forecast(panel, schema, (series[alike], origins[alike]), length)
            yield values

    def _forecast(self, panel: NormalPanel, schema: Schema, windows: Batch, length: int) -> np.ndarray:
        series, origins = windows
        first = origins + 1 - length
        span = length + schema.horizon
        known = panel.gather(panel.covariates, series, first, span)[..., len(schema.past) :]
        states = [each for state in _states(schema, known) for each in _around(state)]
        features = np.stack([np.zeros(known.shape[:2]), *states, *_waves(schema, first, span)], axis=1)
        context = fill_seasonally(panel.gather(panel.targets, series, first, length), schema.season)
        context = fill_seasonally(context[:, ::-1], schema.season)[:, ::-1]
        scores = np.append(normal_scores(schema.levels), 0)
        by_target = []
        for target in np.moveaxis(context, -1, 0):
            forecast, deviation = find(self.name)(target, features, tuple(schema.calendar.seasons))
            by_target.append(forecast[..., None] + deviation[..., None] * scores)
        return np.stack(by_target, axis=2)


KIND = RegressionMember


def _states(schema: Schema, known: np.ndarray) -> Iterator[np.ndarray]:
    for encoding, column in zip(schema.known.values(), np.moveaxis(known, -1, 0), strict=True):
        if encoding.categories is not None:
            yield from (column == category[:, None] for category in _distinct(column[:, -2 * schema.horizon :]).T)
        elif encoding.takes_few:
            yield np.nan_to_num(column - encoding.mean) / (2 * encoding.deviation)


def _around(state: np.ndarray) -> Iterator[np.ndarray]:
    reach = max(map(abs, AROUND))
    padded = np.pad(state.astype(float), ((0, 0), (reach, reach)), "mean")  # what lies beyond is not known
    for distance, height in AROUND.items():
        yield height * padded[:, reach - distance :][:, : state.shape[1]]


def _distinct(categories: np.ndarray) -> np.ndarray:
    """Each row's, filled up with NaN. Only those near the origin are worth a feature, however rare they are."""
    ordered = np.sort(categories, axis=1)
    is_new = np.diff(ordered, axis=1, prepend=-np.inf) > 0
    return np.sort(np.where(is_new, ordered, np.nan), axis=1)[:, : min(is_new.sum(axis=1).max(), MOST_CATEGORIES)]


def _waves(schema: Schema, first: np.ndarray, span: int) -> Iterator[np.ndarray]:
    steps, places = distinct_steps(first[:, None] + np.arange(span))
    for cycle in [each for each in schema.cycles if each in WAVES]:
        angle = 2 * np.pi * schema.local_calendar.phase(cycle, steps)
        for harmonic in range(1, WAVES[cycle] + 1):
            yield from (WAVE_HEIGHT / harmonic * wave(harmonic * angle)[places] for wave in (np.sin, np.cos))
