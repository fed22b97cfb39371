"""The time and memory of the four tasks as the panel grows:  python benchmarks/task_scale.py [TASK ...]

Panels are generated: daily series of three kinds, with gaps and a label on every tenth. TimesNet takes a fixed number
of steps, so that time shows the data's size and not the budget.
"""

import argparse
import json
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from command import nightcast, write_config

TASKS = ("impute", "detect", "classify", "cluster")
STEPS = 56


def generate(path: Path, series: int) -> None:
    random = np.random.default_rng(0)
    number, step = np.divmod(np.arange(series * STEPS), STEPS)
    wave = np.sin(2 * np.pi * (step + 2 * (number % 3)) / 7)
    values = random.lognormal(3, 1, series)[number] * (1 + 0.3 * wave + random.normal(0, 0.05, len(step)))
    columns = {
        "id": number,
        "day": (np.datetime64("2025-01-01") + step).astype("M8[us]"),
        "y": np.where(random.random(len(step)) < 0.05, np.nan, values),
        "kind": np.where(number % 10, np.nan, number % 3),
    }
    pd.DataFrame(columns).to_parquet(path, row_group_size=500_000)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tasks", nargs="*", default=TASKS)
    parser.add_argument("--series", type=int, nargs="+", default=[10_000, 100_000])
    options = parser.parse_args()
    for series in options.series:
        with tempfile.TemporaryDirectory() as temporary:
            generate(path := Path(temporary, "rows.parquet"), series)
            data = {"path": path, "id": "id", "time": "day", "targets": ["y"], "label": "kind"}
            config = write_config(path.parent, data=data, settings={"timesnet": {"steps": 100}}, time_budget=3600)
            for task in options.tasks:
                cost = nightcast(task, config)
                run = json.loads(Path(temporary, "forecasts", task, "latest", "manifest.json").read_text())
                print(f"{task}, {series:,} series: {cost}", run["seconds"], run["weights"], run["counts"], flush=True)


if __name__ == "__main__":
    main()
