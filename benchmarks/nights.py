"""Replay consecutive nights of a real panel:  python benchmarks/nights.py FOLDER

FOLDER is as for accuracy.py. Each night's forecast is scored on what followed, beside the forecast that the first
night's forecaster would have made, which shows whether warm retraining costs accuracy.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd
from accuracy import KEYS, LEVELS, TASKS, score
from command import manifest, nightcast, write_config

from nightcast import load_forecaster, read_latest


def replay(data: Path, folder: Path, nights: int, budget: int, retrain_every: str) -> pd.DataFrame:
    task = TASKS["beijing"]
    frame = pd.read_parquet(data / task.file, columns=[*KEYS.values(), *task.targets])
    wide = frame.pivot(index="timestamp", columns="series_id").sort_index()
    keys = {"horizon": task.horizon, "quantiles": LEVELS, "time_budget": budget, "retrain_every": retrain_every}
    config = write_config(folder, data={"path": "history.parquet", "targets": task.targets, **KEYS}, **keys)
    rows, first = [], None
    for origin in wide.index[-1 - nights * task.horizon : -1 : task.horizon]:
        history = frame[frame["timestamp"] <= origin]
        history.to_parquet(folder / "history.parquet")
        seconds, night = nightcast("run", config).seconds, manifest(config)
        kind = "predict" if not night["trained"] else "warm" if first else "first"
        first = first or load_forecaster(folder / "forecasts")
        rows.append(
            {
                "origin": origin,
                "kind": kind,
                "seconds": round(seconds),
                "version": night["model_version"],
                "live": night["live"].get("mase"),
                "mase": score(wide, read_latest(folder / "forecasts"), task.season)["mase"],
                "first night's": score(wide, first.predict(history), task.season)["mase"],
            }
        )
        print(origin, f"{seconds:.0f} s", night["decision"], flush=True)
    return pd.DataFrame(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nights", type=int, default=14)
    parser.add_argument("--budget", type=int, default=300)
    parser.add_argument("--retrain-every", default="5d")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        table = replay(options.folder, Path(name), options.nights, options.budget, options.retrain_every)
    print(table.to_string(index=False, float_format="{:.3f}".format))
    warm, since = table[table["kind"] == "warm"], table[(table["kind"] == "warm").cummax()]
    print(f"slowest warm night over the first: {warm['seconds'].max() / table['seconds'][0]:.2f}; target 0.5")
    print("MASE since the first warm night:", since[["mase", "first night's"]].mean().round(3).to_dict())


if __name__ == "__main__":
    main()
