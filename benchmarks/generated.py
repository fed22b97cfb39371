"""Generated panels of any size, stored as warehouses export them."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

FILE_CELLS = 4_000_000


def generate(folder: Path, series: int, steps: int, targets: int, seed: int = 0) -> None:
    """Write a panel with columns id, time, y0, y1, ... by date, so that every series is spread over all files.

    It is daily up to 1,000 steps and hourly beyond.
    """
    folder.mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(seed)
    unit, season = ("D", 7) if steps <= 1000 else ("h", 24)
    ids = pc.binary_join_element_wise("s", pc.utf8_lpad(pa.array(np.arange(series)).cast(pa.string()), 7, "0"), "")
    level, phase = random.lognormal(3, 1, (targets, series)), random.uniform(0, 2 * np.pi, (targets, series))
    per_file = max(1, min(FILE_CELLS // (series * (targets + 2)), -(-steps // 4)))
    for first in range(0, steps, per_file):
        step = np.arange(first, min(first + per_file, steps))
        times = (np.datetime64("2025-01-01", unit) + step - steps).astype("M8[us]")
        columns = {"id": ids.take(np.tile(np.arange(series), len(step))), "time": np.repeat(times, series)}
        for target in range(targets):
            wave = np.sin(2 * np.pi * step[:, None] / season + phase[target])
            noise = random.standard_normal(wave.shape)
            columns[f"y{target}"] = (level[target] * (1 + 0.3 * wave + 0.05 * noise)).round(2).ravel()
        pq.write_table(pa.table(columns), folder / f"{first:09d}.parquet")


def panel_keys(folder: Path, series: int, steps: int, targets: int) -> dict[str, Any]:
    """Generates the panel, once, and returns config keys for it."""
    path = folder / f"{series}-{steps}-{targets}"
    if not path.exists():
        generate(path, series, steps, targets)
    names = [f"y{number}" for number in range(targets)]
    return {"data": {"path": str(path), "id": "id", "time": "time", "targets": names}, "horizon": 14}
