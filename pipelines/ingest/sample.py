"""A bounded, seeded sample of series: all that the driver ever holds of the panel."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.panel import Panel

LEAST_SERIES = 24  # drawn on average, so that a sample is never empty


@dataclass(frozen=True)
class Sampler:
    share: float  # of the series
    history: int  # steps kept of each
    seed: int

    @classmethod
    def of(cls, size: int, series: int, history: int, seed: int) -> "Sampler":
        """For about `size` of a panel's `series`."""
        return cls(min(1, max(size, LEAST_SERIES) / series), history, seed)

    def draw(self, block: Panel) -> Panel:
        """The part of the sample that lies in one block. Ids decide it, not the sharding."""
        if self.share < 1:
            lot = (block.key ^ np.uint64(self.seed)) * np.uint64(0x9E3779B97F4A7C15) / 2.0**64
            block = block.take(np.flatnonzero(lot < self.share))
        return block.tail(self.history)


def join_samples(parts: Sequence[Panel]) -> Panel:
    sample = Panel.from_blocks([part.to_arrow() for part in parts])
    return sample.take(np.argsort(sample.key))
