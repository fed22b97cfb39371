"""A member that fits each series on its own, at the time of the forecast."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np

from ....models.registry import BASELINE, find
from ..adjustments.normal import NormalPanel
from ..inputs.metrics import normal_scores
from ..inputs.schema import Schema
from .member import Batch, Circumstances, Member

LEAST_OVERLAP = 0.25  # of a season, that must have come twice for the season to be used


class StatisticalMember(Member):
    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], circumstances: Circumstances) -> Self:
        seasons = circumstances.calendar.seasons
        context = max(160, min(4 * seasons[-1], 1100), 3 * seasons[0])
        if name == BASELINE:  # as the fallback, it must find a value for every series that is not skipped
            context = max(4 * seasons[0], circumstances.config.scope.silence_limit(circumstances.calendar) + 1, 28)
            return cls(name, context)
        return cls(name, context, {"least_overlap": LEAST_OVERLAP})

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        # A normal distribution's deviation is 1.25 times its mean absolute error.
        spread = 1.25 * normal_scores(schema.levels)
        seasons = schema.calendar.seasons
        for series, origins in batches:
            # Steps before every series of the batch began change no result, and would cost most of the time.
            length = min(self.context_length, max(int((origins - panel.start[series]).max()) + 1, 2))
            context = panel.gather(panel.targets, series, origins + 1 - length, length)
            rows = context.transpose(0, 2, 1).reshape(-1, length)  # B·C×L
            for season in seasons:
                _drop_scant_overlap(rows, season, self.settings.get("least_overlap", 0))
            usable = ~np.isnan(rows).all(axis=1)
            quantiles = np.full((len(rows), schema.horizon, len(spread)), np.nan)
            if usable.any():
                forecast, error = find(self.name)(rows[usable], seasons, schema.horizon)
                quantiles[usable] = forecast[..., None] + error[..., None] * spread
            yield quantiles.reshape(len(series), -1, *quantiles.shape[1:]).transpose(0, 2, 1, 3)


KIND = StatisticalMember


def _drop_scant_overlap(rows: np.ndarray, season: int, least: float) -> None:
    """A few values that agree with those a season later would make all of the last season pass for its pattern."""
    older = np.isfinite(rows[:, :-season]).sum(axis=1)
    newer = np.isfinite(rows[:, -season:]).sum(axis=1)
    rows[older < least * newer, :-season] = np.nan
