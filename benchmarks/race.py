"""A predict-only night beside mlforecast with LightGBM, from Parquet to Parquet, each timed as a whole process.

python benchmarks/race.py [PYTHON [MODEL ...]]

PYTHON has mlforecast and lightgbm, if this one does not. With models named, only those compete.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from command import manifest, measure, nightcast, write_config

from nightcast import read_latest

SERIES, STEPS, HORIZON, TURNS = 200_000, 120, 14, 2


def write_counts(folder: Path) -> np.ndarray:
    """Daily counts with a wandering level and a weekly pattern, ten days to a file. Returns the days that follow."""
    random, days = np.random.default_rng(7), pd.date_range("2025-01-06", periods=STEPS + HORIZON)
    wander = random.normal(scale=0.02, size=(len(days), SERIES)).cumsum(axis=0)
    week = random.uniform(0.6, 1.4, (7, SERIES))
    counts = random.poisson(np.exp(random.normal(3, 1, SERIES) + wander) * week[days.day_of_week]).astype(float)
    folder.mkdir()
    for chunk in np.arange(STEPS).reshape(-1, 10):
        index = pd.MultiIndex.from_product([days[chunk], range(SERIES)], names=["ds", "unique_id"])
        pd.DataFrame({"y": counts[chunk].ravel()}, index).reset_index().to_parquet(folder / f"{chunk[0]:03}.parquet")
    return counts[STEPS:]


def main(python: str = sys.executable, *models: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        actual = write_counts(folder / "history")
        data = {"path": "history", "id": "unique_id", "time": "ds", "targets": "y"}
        chosen = {"models": list(models)} if models else {}
        config = write_config(folder, data=data, horizon=HORIZON, time_budget=150, **chosen)
        rival = [python, str(Path(__file__).with_name("rival_mlforecast.py")), name, str(HORIZON)]
        nightcast("run", config)
        measure([*rival, "fit"])
        turns = [(nightcast("predict", config).seconds, measure([*rival, "predict"]).seconds) for _ in range(TURNS)]
        print("Seconds of each turn:", np.round(turns, 1).tolist(), manifest(config)["weights"])
        ours, theirs = (
            np.abs(table.sort_values(["ds", "unique_id"])["forecast"].to_numpy() - actual.ravel()).mean()
            for table in (read_latest(folder / "forecasts"), pd.read_parquet(folder / "rival.parquet"))
        )
    our_best, their_best = np.min(turns, axis=0)
    print(f"{their_best / our_best:.2f} times as fast. Mean absolute error {ours:.3f} against {theirs:.3f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
