"""A task's input, wherever it lies: in Ray's object store, or in this process."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..core.panel import Panel, offsets_of, ranges
from ..ingest.sample import Sampler, join_samples
from ..ingest.survey import Survey
from .labels import Labels

SAMPLE_CELLS = 6_000_000
MOST_HISTORY = 20_000  # steps of a series in the sample


@dataclass(frozen=True)
class Input:
    survey: Survey
    map_panels: Callable[[Callable[[Panel], Any]], list[Any]]  # what a function returns for each block
    labels: Labels

    @cached_property
    def steps(self) -> int:
        """Of all series together."""
        return sum(self.map_panels(lambda block: len(block.targets)))

    def history(self, size: int, channels: int) -> int:
        """How many of each series' newest steps a sample of `size` series keeps, which bounds the driver's memory."""
        return int(np.clip(SAMPLE_CELLS // (min(size, self.survey.series) * channels), 1024, MOST_HISTORY))

    def sample(self, size: int, channels: int, seed: int) -> Panel:
        """About `size` series that have a value, each cut to its `history`."""
        usable = sum(self.map_panels(lambda block: int(has_values(block).sum())))
        sampler = Sampler.of(size, usable, self.history(size, channels), seed)
        return join_samples(self.map_panels(lambda block: sampler.draw(with_values(block))))


def has_values(panel: Panel) -> np.ndarray:
    return panel.sum_by_series(~np.isnan(panel.targets)).sum(1) > 0


def with_values(panel: Panel) -> Panel:
    return panel.take(np.flatnonzero(has_values(panel)))


def series_of(panel: Panel) -> list[np.ndarray]:
    """Each series' L×C targets."""
    return np.split(panel.targets, panel.offsets[1:-1]) if len(panel) else []


def cut_series(panel: Panel, first: np.ndarray | int, stop: np.ndarray) -> Panel:
    """Each series cut to its rows from `first` to before `stop`. Those with none left are dropped."""
    rows = ranges(panel.offsets[:-1] + first, stop - first)
    cut = {name: getattr(panel, name)[rows] for name in ("targets", "covariates", "present")}
    cut |= {"start": panel.start + first, "origin": panel.start + stop - 1, "offsets": offsets_of(stop - first)}
    return replace(panel, **cut).take(np.flatnonzero(stop > first))
