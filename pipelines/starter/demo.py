"""A generated panel of stores, and a config for it."""

from pathlib import Path

import numpy as np
import pandas as pd

from ..core import storage
from ..core.config_file import DEFAULT_CONFIG
from ..core.errors import InputError

HORIZON = 24
DATA = "demo-stores.parquet"
CONFIG = f"""\
# Written by `nightcast demo`.
name: demo
data:
  path: {DATA}
  id: store
  time: hour
  targets: [visits, sales]
  past: [temperature]
  future: [promotion]
  static: [format]
horizon: {HORIZON}
time_budget: 120
"""


def demo_panel(stores: int = 24, days: int = 70, seed: int = 0) -> pd.DataFrame:
    """Hourly visits with a daily season inside a weekly one, both drifting; sales that follow two hours later;
    promotions that are planned ahead; and gaps."""
    random = np.random.default_rng(seed)
    hours = np.arange(24 * days + HORIZON)
    times = pd.date_range("2025-01-06", periods=len(hours), freq="h")

    def per_store(low: float, high: float) -> np.ndarray:
        return random.uniform(low, high, (stores, 1))

    def wander(size: float, memory: int) -> np.ndarray:
        noise = pd.DataFrame(random.normal(0, size * np.sqrt(2 * memory), (len(hours) + 4 * memory, stores)))
        return noise.ewm(alpha=1 / memory).mean().to_numpy()[4 * memory :].T

    peak = per_store(11, 17) + per_store(-2, 2) * hours / len(hours)
    daily = np.exp(np.cos(2 * np.pi * (hours - peak) / 24) * (0.9 + wander(0.08, 300)))
    weekly = 1 + per_store(0.1, 0.4) * np.sin(2 * np.pi * hours / 168 + per_store(0, 6) + wander(0.2, 400))
    promotion = (random.random((stores, len(hours) // 6)) < 0.06).repeat(6, axis=1)
    temperature = 12 + 5 * np.sin(2 * np.pi * (hours - 9) / 24) + wander(4, 60)
    demand = per_store(20, 200) * daily * weekly * (1 + 0.6 * promotion) * np.exp(wander(0.08, 30) + temperature / 100)
    visits = random.poisson(demand).astype(float)
    sales = (np.roll(visits, 2, axis=1) * per_store(3, 12) * random.lognormal(0, 0.05, visits.shape)).round(2)

    future = hours >= 24 * days
    for values in (visits, sales, temperature):
        values[future | (random.random(values.shape) < 0.003)] = np.nan
    outage = (random.random((stores, len(hours) // 12)) < 0.005).repeat(12, axis=1) & (hours < 24 * (days - 1))
    frame = pd.DataFrame(
        {
            "store": np.repeat([f"store-{number:02d}" for number in range(1, stores + 1)], len(hours)),
            "hour": np.tile(times, stores),
            "visits": visits.ravel(),
            "sales": sales.ravel(),
            "temperature": temperature.round(1).ravel(),
            "promotion": promotion.ravel(),
            "format": random.choice(["city", "mall", "outlet"], stores).repeat(len(hours)),
        }
    )
    return frame[~outage.ravel()].reset_index(drop=True)


def write_demo(folder: Path) -> Path:
    """Returns the config's path. A demo config that has been edited is kept."""
    path = folder / DEFAULT_CONFIG
    if path.exists() and not path.read_bytes().startswith(CONFIG.splitlines()[0].encode()):
        raise InputError(f"{path} is not the demo's config, and is left alone. Give `nightcast demo` another folder.")
    try:
        storage.write_bytes(folder / DATA, demo_panel().to_parquet(index=False))
        if not path.exists():
            storage.write_bytes(path, CONFIG.encode())
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Give `nightcast demo` another folder.") from None
    return path
