"""Small panels in which anyone can see the right answer."""

import json

import numpy as np
import pandas as pd

KEYS = {"id": "meter", "time": "hour", "targets": ["power", "heat"]}
TINY = {"timesnet": {"width": 8, "hidden": 8, "layers": 1, "periods": 1, "steps": 20, "batch_size": 8}}
PEAKS = {"night": 2, "noon": 12, "evening": 19}


def meters(count=12, hours=120):
    """Hourly meters of three kinds and many sizes, which start and end at different times."""
    random, frames = np.random.default_rng(0), []
    for number in range(count):
        kind, steps = list(PEAKS)[number % 3], np.arange(number % 5, hours - 2 * (number % 4))
        daily = np.exp(np.cos(2 * np.pi * (steps - PEAKS[kind]) / 24))
        power, heat = (1 + number) * (np.stack([daily, 4 - daily]) + random.normal(0, 0.03, (2, len(steps))))
        times = pd.Timestamp("2024-01-01") + pd.to_timedelta(steps, "h")
        frames.append(
            pd.DataFrame({"meter": f"m{number:02d}", "hour": times, "power": power, "heat": heat, "kind": kind})
        )
    return pd.concat(frames, ignore_index=True)


def troubled(count=12, hours=120):
    """With gaps, a spike in row 40, and no label for the last three meters."""
    frame = meters(count, hours)
    frame.loc[10::17, "power"] = np.nan
    frame.loc[40, "heat"] += 8
    return frame.assign(kind=frame["kind"].mask(frame["meter"] >= f"m{count - 3:02d}"))


def write_project(folder, frame, **keys):
    frame.to_parquet(folder / "in.parquet")
    config = {"data": {"path": "in.parquet", "label": "kind", **KEYS}, "output": "out", "settings": TINY, **keys}
    (folder / "nightcast.yaml").write_text(json.dumps(config))
    return folder / "nightcast.yaml"


def assert_same(found, expected):
    """Up to the order of rows and the rounding of 32-bit arithmetic."""
    keys = [name for name in ("meter", "hour", "target") if name in expected]
    tables = [table.sort_values(keys, ignore_index=True) for table in (found, expected)]
    if "embedding" in expected:
        np.testing.assert_allclose(*(np.stack(table.pop("embedding")) for table in tables), atol=1e-3)
    pd.testing.assert_frame_equal(*tables, atol=1e-3)
