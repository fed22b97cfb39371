"""Which windows a learner trains and validates on."""

from dataclasses import dataclass

import numpy as np

from ...core.panel import Panel
from ..metrics import error_scale
from ..schema import Schema
from .member import TrainingData

VALIDATION_WINDOWS = 1500  # counting each target


@dataclass(frozen=True)
class OriginDraw:
    """Random origins in a panel. All series are equally likely, except that very short ones are less so."""

    scale: np.ndarray  # S×C, of errors
    newest: np.ndarray  # S: the last origin that has a value after it
    choices: np.ndarray  # S: how many origins
    bounds: np.ndarray  # S: the running sum of each series' chance

    @classmethod
    def of(cls, panel: Panel, schema: Schema, context_length: int) -> "OriginDraw":
        scale = error_scale(panel, schema.season)
        rows = np.clip(panel.origin - panel.start + 1, 0, panel.lengths)
        choices = rows - np.minimum(rows // 2, min(context_length, 2 * max(schema.season, schema.horizon)))
        typical = np.median(choices[rows > 0]) if rows.any() else 0
        chance = np.where(np.isfinite(scale).any(axis=1), np.minimum(choices, typical), 0)
        return cls(scale, panel.start + rows - 2, choices, (chance + 1e-9).cumsum())

    def take(self, count: int, recency: float, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Series and their origins. A `recency` above 1 favours the newer ones."""
        series = np.searchsorted(self.bounds, random.random(count) * self.bounds[-1])
        return series, self.newest[series] - (random.random(count) ** recency * self.choices[series]).astype(np.int64)


def validation_windows(data: TrainingData) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Series of the sample, origins, and S×C scales: the same for every learner and worker, so that losses compare."""
    sample = data.sample()
    chosen = np.random.default_rng(0).permutation(len(sample) * len(data.offsets))
    series, which = np.divmod(chosen[: max(VALIDATION_WINDOWS // len(data.schema.targets), 16)], len(data.offsets))
    scale = error_scale(sample.rewind(data.offsets[0], 0), data.schema.season)
    return series, sample.origin[series] - np.array(data.offsets)[which], scale
