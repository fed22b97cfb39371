"""Whether the larger networks of a long budget forecast better:  python benchmarks/sizes.py FOLDER PANEL MODEL ...

FOLDER and PANEL are as for accuracy.py, whose test rows are left out. Each network is trained on one thread, for about
the time that one of the three published networks gets of each budget. Its score is its loss on the held-out stretch.
"""

import argparse
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
from accuracy import KEYS, LEVELS, TASKS, Task

from nightcast.models.registry import BASE
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.inputs.overview import overview_of
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training.worker import Worker

USUAL, LONG = 300, 2400  # budgets that give two CPUs level 0 and level 1
SHARE = 0.15  # of a budget


def compare(folder: Path, task: Task, models: list[str]) -> None:
    frame = pd.read_parquet(folder / task.file)
    last = sorted(frame["timestamp"].unique())[-1 - task.horizon - task.spacing * (task.origins - 1)]
    data = {"path": "", "targets": task.targets, "future": task.future, "static": task.static, **KEYS}
    keys = {"data": data, "horizon": task.horizon, "quantiles": LEVELS, "models": [BASE, *models]}
    configs = [ForecastConfig.model_validate(keys | {"time_budget": budget}) for budget in (USUAL, LONG)]
    panel, survey = ingest_frame(frame[frame["timestamp"] <= last], configs[0].scope)
    usual, long = (set_up_training(each, survey, overview_of(panel, each, survey).sample) for each in configs)
    rows = usual.data_for(Worker([lambda: panel]))
    base, _ = usual.learners[BASE].learn(rows, SHARE * USUAL)
    rows = replace(rows, base=base)
    for name in models:
        for size, setup, budget in (("usual", usual, USUAL), ("usual", usual, LONG), ("long budget's", long, LONG)):
            began = time.process_time()
            own = setup.learners[name]
            of_usual_base = own.settings | {
                key: usual.learners[name].settings[key] for key in own.settings.keys() & {"base"}
            }
            weights, curve = replace(own, settings=of_usual_base).learn(rows, SHARE * budget)
            loss = min(loss for _, _, loss in curve)
            count = sum(each.size for each in weights.values())
            took = f"{curve[-1][0]:,} steps in {time.process_time() - began:.0f} s"
            print(f"{name}, {size} size, budget {budget}: loss {loss:.4f}; {count:,} weights; {took}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("panel", choices=TASKS)
    parser.add_argument("models", nargs="+")
    options = parser.parse_args()
    compare(options.folder, TASKS[options.panel], options.models)
