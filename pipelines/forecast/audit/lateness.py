"""Which series have stopped reporting before the origin, though they otherwise report."""

import numpy as np

from ...core.calendar import Calendar
from ...core.panel import Panel
from ..inputs.config import ForecastConfig
from ..inputs.selling import is_on_sale

CHANCE = 0.05  # that a series' usual gaps would make a silence so long
LEAST_CYCLES = 2  # in the window, for a time of the cycle without rows to count as closed


def silences(panel: Panel, is_observed: np.ndarray, config: ForecastConfig, calendar: Calendar) -> np.ndarray:
    """The steps by which each series that is not skipped is late: 0 if its gaps or opening hours explain them.

    `is_observed` marks the panel's rows that count.
    """
    window = config.scope.silence_limit(calendar)
    series = np.arange(len(panel))
    lags = np.arange(window)
    first = panel.origin - window + 1
    seen = panel.gather(is_observed[:, None].astype(np.float32), series, first, window)[:, ::-1, 0] == 1
    is_due = lags <= (panel.origin - panel.start)[:, None]
    season = calendar.seasons[0]
    if window >= LEAST_CYCLES * season:
        is_open = np.stack([seen[:, phase::season].any(axis=1) for phase in range(season)], axis=1)
        is_due &= is_open[:, lags % season]
    silence = seen.argmax(axis=1)
    is_active = seen.any(axis=1) & is_on_sale(panel, series, panel.origin[:, None])[:, 0]
    has_any = ~np.isnan(panel.gather(panel.targets, series, first, window)[:, ::-1]).all(axis=(0, 2))
    is_due &= lags >= has_any.argmax()  # a step under way is masked in all series
    is_since = lags < silence[:, None]
    gap_rate = 1 - seen.sum(axis=1) / (is_due & ~is_since).sum(axis=1).clip(1)
    is_late = gap_rate ** (is_due & is_since).sum(axis=1) < CHANCE
    return np.where(is_late, silence, 0)[is_active]
