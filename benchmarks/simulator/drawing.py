"""From a seed to a panel: choose the mechanisms, a frequency that suits them all, and dates that hold their event."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from .mechanisms import FEASTS, MECHANISMS, any_day
from .panel import GRIDS, Grid, Panel

COUNT_SHARES = (0.06, 0.44, 0.3, 0.2)  # of draws with no mechanism, one, two and three
GRID_WEIGHTS = {"15min": 1, "hourly": 2, "daily": 6, "business": 2, "weekly": 3, "monthly": 2}


def mechanisms_of(seed: int) -> list[str]:
    """The mechanisms that this seed combines."""
    random = np.random.default_rng([seed, 0])
    count = random.choice(len(COUNT_SHARES), p=COUNT_SHARES)
    names: list[str] = []
    for name in random.permutation(sorted(MECHANISMS)).tolist():
        if len(names) < count and _shared_grids([*names, name]):
            names.append(name)
    return names


def draw(seed: int, mechanisms: Sequence[str] | None = None, grid: str | None = None) -> Panel:
    """The panel of this seed. Its mechanisms and its grid are drawn too, unless they are given."""
    names = mechanisms_of(seed) if mechanisms is None else list(mechanisms)
    suitable = [name for name in _shared_grids(names) if grid in (None, name)]
    if not suitable:
        raise ValueError(f"No fair panel combines {' and '.join(names)} on {grid or 'any grid'}.")
    random = np.random.default_rng([seed, 1])
    weights = np.array([GRID_WEIGHTS[name] for name in suitable])
    panel = _ordinary_panel(random, GRIDS[random.choice(suitable, p=weights / weights.sum())], names)
    panel.expect("all series")
    for name in sorted(names, key=list(MECHANISMS).index):  # idle covariates fill in what others have not brought
        panel.mechanisms.append(name)
        MECHANISMS[name].act(panel)
    return panel


def _shared_grids(names: list[str]) -> list[str]:
    """The grids on which these mechanisms can act together, of which there are none if two are of one family."""
    families = [MECHANISMS[name].family or name for name in names]
    if len(set(families)) < len(families):
        return []
    return [grid for grid in GRIDS if all(grid in MECHANISMS[name].grids for name in names)]


def _ordinary_panel(random: np.random.Generator, grid: Grid, names: list[str]) -> Panel:
    mechanisms = [MECHANISMS[name] for name in names]
    country = str(random.choice(list(FEASTS)))
    horizon = int(random.choice(grid.horizons))
    years = max((mechanism.years for mechanism in mechanisms), default=0)
    if grid.per_day > 1:
        years = min(years, 1)  # to keep the panel small; only effects that all holidays share act on such grids
    history = max(int(random.choice(grid.histories)), int(years * grid.per_year) + grid.spell)

    choose_event = next((mechanism.event for mechanism in mechanisms if mechanism.event), any_day)
    event = choose_event(random, grid, country)
    step = pd.tseries.frequencies.to_offset(grid.frequency)
    # The event's whole day lies within the horizon, and on daily or longer steps so do the steps on either side.
    steps_after = min(int(random.integers(grid.per_day, max(horizon - 1, grid.per_day + 1))), horizon - 1)
    times = pd.date_range(end=step.rollback(event) + steps_after * step, periods=history + horizon, freq=step)
    return Panel(random, grid, times, horizon, country, event)
