"""What the driver knows of a panel: ingest's survey, a sample of the series, and the census of their statuses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..core.panel import Panel
from ..ingest.sample import Sampler, join_samples
from ..ingest.survey import Survey
from .census import Census, count_statuses, join_censuses
from .config import ForecastConfig

BACKTEST_POINTS = 250_000
MOST_SERIES = 5_000
MOST_CELLS = 6_000_000

Look = Callable[[Panel], tuple[Panel, Census]]


@dataclass(frozen=True)
class Overview:
    survey: Survey
    sample: Panel
    census: Census

    def warnings(self, config: ForecastConfig) -> list[str]:
        return [*self.survey.warnings, *self.census.warnings(config)]


def overview_of(panel: Panel, config: ForecastConfig, survey: Survey) -> Overview:
    """Of a panel that is in memory."""
    return take_overview(lambda look: [look(panel)], config, survey)


def take_overview(
    at_each_block: Callable[[Look], list[tuple[Panel, Census]]], config: ForecastConfig, survey: Survey
) -> Overview:
    data, calendar = config.data, survey.calendar
    size = min(survey.series, int(np.clip(BACKTEST_POINTS // (config.horizon * len(data.targets)), 8, MOST_SERIES)))
    history = max(MOST_CELLS // (size * (len(data.values) - len(data.static))), 1200, 6 * config.horizon)
    sampler = Sampler.of(size, survey.series, history, config.seed)
    parts = at_each_block(lambda block: (sampler.draw(block), count_statuses(block, config, calendar)))
    census = join_censuses([census for _, census in parts], config, survey)
    return Overview(survey, join_samples([sample for sample, _ in parts]), census)
