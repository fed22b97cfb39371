"""A member that regresses each series on the calendar and on the states that are known ahead, such as a promotion.

It reads no amounts: a total's mean price drifts with its range, and would pass for the cause of its trend.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pandas as pd

from ....models.gaps import fill_seasonally
from ....models.registry import find
from ..adjustments.normal import NormalPanel
from ..inputs.metrics import normal_scores
from ..inputs.schema import Schema
from .member import Batch, Circumstances, Member

CONTEXT = 768  # steps. The cost grows with their square

# These decide a stored forecaster's features, so a change needs a new setting.
WAVES = {"month": 8, "year": 4}  # harmonics of the cycles that have no whole number of steps
WAVE_HEIGHT = 0.25
MOST_CATEGORIES = 32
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
        is_state = [each.categories is not None or each.takes_few for each in schema.known.values()]
        by_plan = defaultdict(list)  # windows with the same dates and states share their features, and most of the work
        for window, start in enumerate(first):
            by_plan[start, known[window][:, is_state].tobytes()].append(window)

        context = fill_seasonally(panel.gather(panel.targets, series, first, length), schema.season)
        context = fill_seasonally(context[:, ::-1], schema.season)[:, ::-1].swapaxes(1, 2)  # B×C×L
        scores = np.append(normal_scores(schema.levels), 0)
        values = np.empty((*context.shape[:2], schema.horizon, len(scores)))
        for (start, _), alike in by_plan.items():
            states = _around(np.reshape([*_states(schema, known[alike[0]])], (-1, span)))
            features = np.vstack([*states, *_waves(schema, start + np.arange(span))])
            forecast, deviation = find(self.name)(context[alike].reshape(-1, length), features, schema.calendar.seasons)
            values[alike] = (forecast[..., None] + deviation[..., None] * scores).reshape(-1, *values.shape[1:])
        return values.swapaxes(1, 2)


KIND = RegressionMember


def _states(schema: Schema, known: np.ndarray) -> Iterator[np.ndarray]:
    """Past events count too, however rare: without a feature, they would blur the seasons."""
    for encoding, column in zip(schema.known.values(), known.T, strict=True):
        if encoding.categories is not None:
            newest_first = pd.unique(column[::-1])
            yield from column == newest_first[:MOST_CATEGORIES, None]
        elif encoding.takes_few:
            yield np.nan_to_num(column - encoding.mean) / (2 * encoding.deviation)


def _around(states: np.ndarray) -> Iterator[np.ndarray]:
    reach = max(map(abs, AROUND))
    padded = np.pad(states.astype(float), ((0, 0), (reach, reach)), "mean")  # what lies beyond is not known
    for distance, height in AROUND.items():
        yield height * padded[:, reach - distance :][:, : states.shape[1]]


def _waves(schema: Schema, steps: np.ndarray) -> Iterator[np.ndarray]:
    is_seen = {"month": "month" in schema.cycles, "year": schema.has_a_year}
    for cycle in filter(is_seen.get, WAVES):
        angle = 2 * np.pi * schema.local_calendar.phase(cycle, steps)
        for harmonic in range(1, WAVES[cycle] + 1):
            yield from (WAVE_HEIGHT / harmonic * wave(harmonic * angle) for wave in (np.sin, np.cos))
