"""How many steps `cumulative` sums for each series: the config's numbers, or the series' own in a static column."""

import numpy as np

from ...core.errors import InputError
from ...core.panel import Panel
from ...ingest.survey import Survey, series_name
from .config import ForecastConfig


def leads_of(panel: Panel, config: ForecastConfig) -> np.ndarray:
    """S×· numbers of steps. Where a series' own cannot be summed it is 0, as any other would pass for its lead time."""
    if not isinstance(config.cumulative, str):
        return np.tile(np.array(config.cumulative, np.int64), (len(panel), 1))
    stated = _stated(panel, config)
    return np.where(np.isin(stated, np.arange(config.horizon + 1)), stated, 0).astype(np.int64)[:, None]


def without_lead(panel: Panel, config: ForecastConfig, most: int) -> tuple[int, list[str]]:
    """How many series have no lead that can be summed, and the names of so many with what they have."""
    series = np.flatnonzero((leads_of(panel, config) == 0).any(axis=1))
    named = []
    for each in series[:most]:
        stated = _stated(panel, config)[each]
        named.append(f"{series_name(panel, each)} ({'blank' if np.isnan(stated) else f'{stated:g}'})")
    return len(series), named


def check_leads(count: int, named: list[str], config: ForecastConfig, survey: Survey) -> None:
    """Refuse a column that gives no series a sum."""
    if isinstance(config.cumulative, str) and config.cumulative in survey.categorical:
        raise InputError(f"`cumulative` is `{config.cumulative}`, which holds categories. Name a column of numbers.")
    if count == survey.series:
        raise InputError(leads_warning(count, named, config))


def leads_warning(count: int, named: list[str], config: ForecastConfig) -> str:
    return (
        f"`cumulative` has no row for {count:,} series, whose `{config.cumulative}` is not a whole number of steps "
        f"from 1 to the `horizon`, {config.horizon}. For example: {'; '.join(named)}. "
        "Fill a blank, round a fraction up, or raise `horizon`."
    )


def _stated(panel: Panel, config: ForecastConfig) -> np.ndarray:
    return panel.static[:, config.data.static.index(str(config.cumulative))]
