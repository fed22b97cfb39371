"""What switching each adjustment off costs on real panels.

python benchmarks/adjustments.py FOLDER [--panels NAME ...] [--off ADJUSTMENT ...] [--models MODEL ...] [--steps N]

FOLDER holds suite/, with tasks.json and the Parquet files that it describes, and panels/, with the files of
accuracy.py. The rows on which other benchmarks score are cut off first, so that this one may guide changes. The
default members need no training and `--steps` fixes that of others, so the clock plays no part in the scores.
"""

import argparse
import json
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import KEYS, LEVELS, TASKS, Task, known_at, score

from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.config import ForecastConfig

DEMAND = ("rossmann", "m5", "carparts")
MOST_SERIES = 120
OFF = ("effects", "masks", "shifts", "cycles", "last_step")
MOST_ROWS = 150_000
LEAST_STEPS = 1_500  # that are kept of each series, however many rows that makes
BUDGET = 40  # it sets the size of the backtest, and cuts no training short when the steps are few
NOTHING = "nothing"


def read_tasks(folder: Path) -> dict[str, Task]:
    tasks = {}
    for each in json.loads((folder / "suite" / "tasks.json").read_text()):
        keys = {key: each[key] for key in ("targets", "horizon", "season", "origins", "spacing", "future", "static")}
        tasks[each["name"]] = Task(f"suite/{each['name']}.parquet", rival=(np.nan, np.nan), **keys)
    return tasks | {name: replace(TASKS[name], file=f"panels/{TASKS[name].file}") for name in DEMAND}


def earlier_rows(folder: Path, task: Task) -> pd.DataFrame:
    """The newest of the rows before the task's first origin, of evenly spaced series."""
    frame = pd.read_parquet(folder / task.file, columns=[*KEYS.values(), *task.targets, *task.future, *task.static])
    names = np.sort(frame["series_id"].unique())
    names = names[:: -(-len(names) // MOST_SERIES)]
    times = np.sort(frame["timestamp"].unique())[: -task.horizon - task.spacing * (task.origins - 1)]
    times = times[-max(MOST_ROWS // len(names), LEAST_STEPS) :]
    return frame[frame["series_id"].isin(names) & frame["timestamp"].between(times[0], times[-1])]


def evaluate(frame: pd.DataFrame, task: Task, origins: int, keys: dict[str, Any]) -> pd.Series:
    """Train at the first of some origins in the last third of the rows, and predict at each."""
    wide = frame.pivot(index="timestamp", columns="series_id", values=task.targets).sort_index()
    last = len(wide) - 1 - task.horizon
    spacing = max(min(len(wide) // (3 * origins), 3 * task.horizon), 1) | 1
    spacing += 2 * (spacing % 7 == 0)  # so that the origins fall on different weekdays and hours
    data = {"path": "", "targets": task.targets, "future": list(task.future), "static": list(task.static), **KEYS}
    config = ForecastConfig(data=data, horizon=task.horizon, quantiles=LEVELS, time_budget=BUDGET, **keys)
    forecaster = None
    scores = []
    for origin in last - spacing * np.arange(origins)[::-1]:
        known = known_at(frame, task, wide.index[[max(origin - task.horizon, 0), origin, origin + task.horizon]])
        forecaster = forecaster or fit_frame(known, config).forecaster
        scores.append(score(wide, predict_frame(forecaster, known), task.season))
    return pd.DataFrame(scores).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--off", nargs="*", default=list(OFF), help="join several with +")
    parser.add_argument("--models", nargs="+", default=["smoothing", "theta", "seasonal_naive"])
    parser.add_argument("--steps", type=int, help="of training, for each of the models")
    parser.add_argument("--origins", type=int, default=6)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    settings = {name: {"steps": options.steps} for name in options.models if options.steps}
    tasks = read_tasks(options.folder)

    scores = {}
    for name in options.panels or tasks:
        frame = earlier_rows(options.folder, tasks[name])
        for off in (NOTHING, *options.off):
            switches = {} if off == NOTHING else dict.fromkeys(off.split("+"), False)
            keys = {"models": options.models, "settings": settings, "adjustments": switches}
            scores[name, off] = evaluate(frame, tasks[name], options.origins, keys)
        print(name, scores[name, NOTHING].round(4).to_dict(), flush=True)

    table = pd.DataFrame(scores).T
    for column, title in (("sql", "Quantile loss"), ("rmsse", "Squared error of the mean (RMSSE)")):
        losses = table[column].unstack(sort=False)
        ratios = losses[options.off].div(losses[NOTHING], axis=0)
        ratios.loc["geometric mean"] = np.exp(np.log(ratios).mean())
        print(f"\n{title} with each switched off, over that with all on\n{ratios.round(3).to_string()}")
    coverage = table["coverage"].groupby(level=1, sort=False).mean()
    print(f"\nThe share of values within the 80% interval, by what is switched off\n{coverage.round(3).to_string()}")


if __name__ == "__main__":
    main()
