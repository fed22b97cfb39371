"""Nightcast beside the pretrained model Chronos-2, on the same splits.

python benchmarks/beside_chronos.py FOLDER [--panels NAME ...] [--budget SECONDS] [--blended]

FOLDER is as for adjustments.py. Chronos-2 runs through its makers' library, with none of Nightcast's code, and is
downloaded if it is not in the hub's cache. The clock ends Nightcast's training, so run nothing else meanwhile.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from accuracy import KEYS, LEVELS, Task, evaluate, known_at, score
from adjustments import DEMAND, read_tasks
from chronos import Chronos2Pipeline

from nightcast.pipelines.forecast.outputs.tables import quantile_column

MODEL = "amazon/chronos-2"
CONTEXT = 2048
BATCH_ROWS = 100


def as_input(rows: pd.DataFrame, task: Task) -> dict[str, Any]:
    """One series as the library takes it, from a row for each step of the context and the horizon."""
    past = rows.iloc[: -task.horizon]
    ahead = rows.iloc[-task.horizon :]
    return {
        "target": past[task.targets].to_numpy(np.float32).T,
        "past_covariates": {name: past[name].to_numpy() for name in task.future},
        "future_covariates": {name: ahead[name].to_numpy() for name in task.future},
    }


def chronos_forecast(pipeline: Chronos2Pipeline, known: pd.DataFrame, task: Task, times: pd.Index) -> pd.DataFrame:
    """Laid out as Nightcast's. The `times` are those of the context and the horizon."""
    by_series = {name: rows.set_index("timestamp").reindex(times) for name, rows in known.groupby("series_id")}
    quantiles, _ = pipeline.predict_quantiles(
        [as_input(rows, task) for rows in by_series.values()],
        prediction_length=task.horizon,
        quantile_levels=LEVELS,
        batch_size=BATCH_ROWS,
        cross_learning=True,
    )
    keys = [list(by_series), task.targets, times[-task.horizon :]]
    forecast = pd.DataFrame(
        np.concatenate([each.numpy().reshape(-1, len(LEVELS)) for each in quantiles]),
        index=pd.MultiIndex.from_product(keys, names=["series_id", "target", "timestamp"]),
        columns=[quantile_column(level) for level in LEVELS],
    )
    return forecast.reset_index().assign(origin=times[-task.horizon - 1], mean=forecast["q50"].to_numpy())


def chronos_scores(pipeline: Chronos2Pipeline, folder: Path, task: Task) -> pd.Series:
    frame = pd.read_parquet(folder / task.file, columns=[*KEYS.values(), *task.targets, *task.future])
    wide = frame.pivot(index="timestamp", columns="series_id", values=task.targets).sort_index()
    scores = []
    for origin in len(wide) - 1 - task.horizon - task.spacing * np.arange(task.origins):
        known = known_at(frame, task, wide.index[[origin - task.horizon, origin, origin + task.horizon]])
        times = wide.index[max(origin + 1 - CONTEXT, 0) : origin + 1 + task.horizon]
        scores.append(score(wide, chronos_forecast(pipeline, known, task, times), task.season))
    return pd.DataFrame(scores).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--panels", nargs="+")
    parser.add_argument("--budget", type=int, default=100, help="seconds for each of Nightcast's trainings")
    parser.add_argument("--blended", action="store_true", help="with Chronos-2 among Nightcast's members too")
    options = parser.parse_args()
    tasks = {name: task for name, task in read_tasks(options.folder).items() if name not in DEMAND}
    keys = {"time_budget": options.budget, "pretrained": MODEL if options.blended else None}
    pipeline = Chronos2Pipeline.from_pretrained(MODEL, device_map="cpu")
    ratios = {}
    for name in options.panels or tasks:
        ours = evaluate(options.folder, tasks[name], **keys)
        theirs = chronos_scores(pipeline, options.folder, tasks[name])
        ratios[name] = {metric: ours[metric] / theirs[metric] for metric in ("mase", "sql")}
        print(
            f"{name}: quantile loss {ours['sql']:.3f}, Chronos-2's {theirs['sql']:.3f}; {ours['weights']}", flush=True
        )
    table = pd.DataFrame(ratios).T
    table.loc["geometric mean"] = np.exp(np.log(table).mean())
    print(f"Nightcast over Chronos-2:\n{table.round(3).to_string()}")


if __name__ == "__main__":
    main()
