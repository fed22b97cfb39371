"""Replay thirty nights of a real panel, three of them with a fault:  python benchmarks/nights.py FOLDER

FOLDER is as for accuracy.py. Every night trains, from the champion's weights where it can, and old runs are pruned.
On three nights the job is killed in training, the input is cut short, and MLflow is unreachable. At the end, the last
champion and fresh trainings on the same rows forecast the rows that follow, which none of them has seen.
The clock ends each training, so run nothing else meanwhile.
"""

import argparse
import socket
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import KEYS, LEVELS, TASKS, score
from command import NIGHTCAST, manifest, write_config
from mlflow import MlflowClient

import nightcast
from nightcast.pipelines.cluster.connection import running_ray

TASK = TASKS["beijing"]
NIGHT = pd.Timedelta(days=1)
YEAR = 365 * NIGHT
FIRST_HISTORY = pd.Timedelta(days=150)  # a smaller panel might be trained several times a night, and then never warm
TEST_NIGHTS = 14
KEEP_RUNS = 5
INPUT = "history.parquet"
KILL_DELAY = 1  # seconds into the training
MODELS = ["mlp", "linear", "trees", "theta"]


@dataclass(frozen=True)
class History:
    """The panel's long rows, and the same with a row for each time, as `score` wants them."""

    rows: pd.DataFrame
    wide: pd.DataFrame

    def until(self, origin: pd.Timestamp) -> pd.DataFrame:
        return self.rows[self.rows["timestamp"] <= origin]


def read_history(folder: Path, nights: int, years_earlier: int) -> History:
    """The panel's last rows: enough for a first training, the nights and the test."""
    rows = pd.read_parquet(folder / TASK.file, columns=[*KEYS.values(), *TASK.targets])
    end = rows["timestamp"].max() - years_earlier * YEAR
    start = end - (nights + TEST_NIGHTS - 1) * NIGHT - FIRST_HISTORY
    rows = rows[rows["timestamp"].between(start, end, inclusive="right")]
    return History(rows, rows.pivot(index="timestamp", columns="series_id").sort_index())


def configure(folder: Path, budget: int, seed: int = 0) -> Path:
    return write_config(
        folder,
        data={"path": INPUT, "targets": TASK.targets, **KEYS},
        horizon=TASK.horizon,
        quantiles=LEVELS,
        models=MODELS,
        time_budget=budget,
        keep_runs=KEEP_RUNS,
        tracking_uri=f"sqlite:///{folder}/mlflow.db",
        seed=seed,
    )


def ordinary(config: Path) -> str:
    """Each kind of night runs the job, checks that it ended as the manual says, and returns what became of it."""
    night = nightcast.run(config)
    if night["degraded"]:
        raise SystemExit(f"A night without a fault was degraded: {night['degraded']}")
    start = "warm" if started_warm(config, night["mlflow_run_id"]) else "cold"
    return f"{start}, {'promoted' if night['promoted'] else 'rejected'}"


def killed_in_training(config: Path) -> str:
    before = manifest(config)
    with subprocess.Popen([*NIGHTCAST, "run", config], stdout=subprocess.PIPE, text=True) as job:
        is_training = any(" s  Training" in line for line in job.stdout)
        time.sleep(KILL_DELAY)
        job.kill()
    if not is_training or manifest(config) != before:
        raise SystemExit("The job was not killed in training.")
    return "latest stays"


def truncated_input(config: Path) -> str:
    before = manifest(config)
    path = config.with_name(INPUT)
    whole = path.read_bytes()
    path.write_bytes(whole[: len(whole) // 2])
    try:
        nightcast.run(config)
    except nightcast.InputError:
        if manifest(config) == before:
            return "refused, latest stays"
    raise SystemExit("Half an input file changed the latest run.")


def mlflow_unreachable(config: Path) -> str:
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))  # and never listens, so that every connection is refused
        night = nightcast.run(config, overrides=[f"tracking_uri=http://127.0.0.1:{silent.getsockname()[1]}"])
    if not night["degraded"] or manifest(config)["run_id"] != night["run_id"]:
        raise SystemExit("The night without MLflow was not published as degraded.")
    return "published, degraded"


def schedule(nights: int) -> list[Callable[[Path], str]]:
    """The faults are evenly spread, after a first night that has none."""
    faults = [killed_in_training, truncated_input, mlflow_unreachable]
    kinds = [ordinary] * nights
    for number, fault in enumerate(faults, start=1):
        kinds[number * nights // (len(faults) + 1)] = fault
    return kinds


def started_warm(config: Path, mlflow_run_id: str) -> bool:
    client = MlflowClient(f"sqlite:///{config.parent}/mlflow.db")
    experiment = client.get_run(mlflow_run_id).info.experiment_id
    query = f"tags.mlflow.parentRunId = '{mlflow_run_id}' and params.warm_start = 'True'"
    return bool(client.search_runs([experiment], query))


def megabytes(folder: Path, pattern: str) -> float:
    return sum(path.lstat().st_size for path in folder.glob(pattern) if path.is_file()) / 1e6


def replay(history: History, origins: pd.DatetimeIndex, folder: Path, budget: int) -> pd.DataFrame:
    """A row for each night. Its MASE is that of the night's forecast, if it published one."""
    config = configure(folder, budget)
    rows: list[dict[str, Any]] = []
    for origin, kind in zip(origins, schedule(len(origins)), strict=True):
        history.until(origin).to_parquet(folder / INPUT)
        began = time.monotonic()
        outcome = kind(config)
        seconds = time.monotonic() - began
        latest = nightcast.read_latest(folder / "forecasts")
        is_tonights = latest["origin"].max() == origin
        rows.append(
            {
                "night": len(rows) + 1,
                "kind": kind.__name__.replace("_", " "),
                "outcome": outcome,
                "seconds": round(seconds),
                "mase": score(history.wide, latest, TASK.season)["mase"] if is_tonights else np.nan,
                "widening": manifest(config)["interval_widening"],
                "output MB": megabytes(folder, "forecasts/runs/**/*"),
                "MLflow files MB": megabytes(folder, "mlruns/**/*"),
                "MLflow database MB": megabytes(folder, "mlflow.db*"),
            }
        )
        print(f"night {len(rows)}: {rows[-1]['kind']}: {outcome}, {seconds:.0f} s", flush=True)
    return pd.DataFrame(rows)


def train_afresh(history: History, origin: pd.Timestamp, folder: Path, budget: int, seed: int) -> None:
    config = configure(folder, budget, seed)
    history.until(origin).to_parquet(folder / INPUT)
    ordinary(config)


def later_scores(history: History, origins: pd.DatetimeIndex, folder: Path) -> pd.Series:
    """The mean scores, from these origins, of the forecaster that made the folder's latest run."""
    forecaster = nightcast.load_forecaster(folder / "forecasts")
    scores = [score(history.wide, forecaster.predict(history.until(origin)), TASK.season) for origin in origins]
    return pd.DataFrame(scores)[["mase", "sql", "coverage"]].mean()


def report(nights: pd.DataFrame, scores: pd.DataFrame) -> None:
    print(nights.to_string(index=False, float_format="{:.2f}".format, na_rep="-"))
    print(f"\nOn the {TEST_NIGHTS} days that follow:\n{scores.to_string(float_format='{:.3f}'.format)}")
    ratio = scores["sql"].iloc[0] / scores["sql"].iloc[1:].mean()
    print(f"The last champion's quantile loss over a fresh training's: {ratio:.3f}; target 1")
    settled = nights.filter(like="MB").iloc[2 * KEEP_RUNS :]
    if len(settled) > 1:
        growth = (settled.iloc[-1] - settled.iloc[0]) / (len(settled) - 1)
        print(f"Growth a night, after night {2 * KEEP_RUNS + 1}:", growth.round(3).to_dict())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--nights", type=int, default=30, help="at least 4")
    parser.add_argument("--budget", type=int, default=22, help="seconds for each run")
    parser.add_argument("--fresh", type=int, default=2, help="how many fresh trainings, each with another seed")
    parser.add_argument("--years-earlier", type=int, default=0, help="leave out the panel's last years, at most 3")
    options = parser.parse_args()
    if options.nights < 4 or options.fresh < 1:
        parser.error("It takes at least four nights and one fresh training.")
    began = time.monotonic()
    history = read_history(options.folder, options.nights, options.years_earlier)
    test_origins = pd.date_range(end=history.wide.index[-1] - NIGHT, periods=TEST_NIGHTS, freq=NIGHT)
    origins = pd.date_range(end=test_origins[0], periods=options.nights, freq=NIGHT)

    # One Ray serves every night but the one that is killed, which has its own.
    with tempfile.TemporaryDirectory() as name, running_ray(), warnings.catch_warnings(action="ignore"):
        nights = replay(history, origins, Path(name, "nightly"), options.budget)
        scores = {"last champion": later_scores(history, test_origins, Path(name, "nightly"))}
        for seed in range(options.fresh):
            folder = Path(name, f"fresh-{seed}")
            train_afresh(history, origins[-1], folder, options.budget, seed)
            scores[f"fresh, seed {seed}"] = later_scores(history, test_origins, folder)
    report(nights, pd.DataFrame(scores).T)
    print(f"{time.monotonic() - began:.0f} s in all")


if __name__ == "__main__":
    main()
