"""The sums of formats 2 and 3, which learnt one scale and one correlation for each level that the config named."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ...inputs.config import ForecastConfig
from ..dependence import ALONE, DEVIATIONS, MEAN, SIGNED, SQUARES, Dependence, gamma_quantiles
from ..sums import SERIES, grouping_name, period_name, steps_name


@dataclass(frozen=True)
class LevelSpreads(Dependence):
    """With deviations d of its terms, a sum's variance is scale · ((1 - correlation) · Σd² + correlation · (Σd)²)."""

    spreads: dict[str, list[float]] = field(default_factory=dict)

    def mismatch(self, config: ForecastConfig) -> str | None:
        if config.paths or isinstance(config.cumulative, str):
            return "it has not learnt how errors go together"
        groupings = list(map(grouping_name, config.totals))
        periods = [period_name(kind, grouping) for kind in config.periods for grouping in (SERIES, *groupings)]
        for level in (*groupings, *map(steps_name, config.cumulative), *periods):
            if level not in self.spreads:
                return f"it has not learnt the sums of the level `{level}`"
        return None

    def values(
        self, terms: np.ndarray, levels: Sequence[float], correlation: np.ndarray = ALONE, level: str = ""
    ) -> np.ndarray:
        scale, shared = self.spreads[level][:2]
        terms = terms[..., None, :]
        variance = (1 - shared) * terms[..., SQUARES].sum(axis=-1) + shared * terms[..., DEVIATIONS] ** 2
        quantiles = gamma_quantiles(terms[..., MEAN], np.sqrt(scale * variance), terms[..., SIGNED] == 0, levels)
        return np.concatenate([quantiles, terms[..., MEAN]], axis=-1)
