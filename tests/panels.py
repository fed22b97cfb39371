"""Small panels with known patterns, and configs for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from nightcast.models.registry import BASE, NETWORKS, TREES
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.nightly import run_night
from nightcast.pipelines.forecast.start import begin_forecast

END = pd.Timestamp("2024-03-10")  # a Sunday
WEEK = np.array([0.0, 1, 2, 3, 4, 8, 6])


def stores(count=6, days=120, end=END, noise=0.3, seed=0):
    """Store n sells 10·(n + 1) + WEEK[weekday] + noise. The same day has the same value whatever the span."""
    time = pd.date_range(end=end, periods=days)
    day = (time - pd.Timestamp("2020-01-01")).days
    errors = np.random.default_rng(seed).normal(0, noise, (count, 3000))
    return pd.concat(
        [
            pd.DataFrame({"store": f"s{n}", "day": time, "y": 10 * (n + 1) + WEEK[time.day_of_week] + errors[n, day]})
            for n in range(count)
        ],
        ignore_index=True,
    )


def keys_for(data=None, steps=20, **keys):
    """Networks train for a fixed, small number of steps, so that no result depends on the machine's speed."""
    models = keys.setdefault("models", ["seasonal_naive"])
    settings = {name: {"steps": steps, "batch_size": 32} for name in models if name in (*NETWORKS, BASE) or ":" in name}
    settings |= {name: {"steps": steps} for name in models if name in TREES}
    for name, own in keys.pop("settings", {}).items():
        settings[name] = settings.get(name, {}) | own
    data = {"path": "in.parquet", "id": "store", "time": "day", "targets": ["y"], **(data or {})}
    return {"data": data, "horizon": 7, "time_budget": 3600, "settings": settings, **keys}


def config_for(**keys):
    return parse_config(ForecastConfig, keys_for(**keys), Path("/nowhere"))


def write_project(folder, frame, **keys):
    """Returns the config's path. The output is `folder`/forecasts unless the keys say otherwise."""
    frame.to_parquet(folder / "in.parquet", index=False)
    (folder / "nightcast.yaml").write_text(yaml.safe_dump(keys_for(**keys)))
    return folder / "nightcast.yaml"


def begin(folder, frame, as_of=None, say=lambda _: None, **keys):
    return begin_forecast(write_project(folder, frame, **keys), as_of=as_of, say=say)


def night_of(folder, frame, as_of=None, may_train=True, **keys):
    """One whole run, on the Ray that is up."""
    return run_night(*begin(folder, frame, as_of, **keys), may_train=may_train)
