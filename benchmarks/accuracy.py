"""Accuracy on public panels, through the command, on rows that it was never shown.

python benchmarks/accuracy.py FOLDER peers [PANEL ...]   the defaults beside the best peer
python benchmarks/accuracy.py FOLDER tuning [PANEL ...]  the defaults beside `nightcast tune`
python benchmarks/accuracy.py FOLDER covariates          electricity prices with and without known-future columns

FOLDER holds the Parquet files named below, with the columns series_id, timestamp and one per variable.
"""

import argparse
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from command import manifest, nightcast, write_config

from nightcast import read_latest
from nightcast.pipelines.forecast import metrics
from nightcast.pipelines.forecast.tables import quantile_column

LEVELS = [level / 10 for level in range(1, 10)]
KEYS = {"id": "series_id", "time": "timestamp"}


@dataclass(frozen=True)
class Task:
    file: str
    targets: list[str]
    horizon: int
    season: int
    peer: tuple[float, float]  # the lowest MASE and quantile loss of any peer; docs/benchmarks.md has the method
    origins: int = 1
    spacing: int = 0


TASKS = {
    "m4_hourly": Task("m4_hourly.parquet", ["y"], 48, 24, (0.8999, 0.8644)),
    "m3_monthly": Task("m3_monthly.parquet", ["y"], 18, 12, (0.8357, 0.6686)),
    "walmart": Task("walmart_weekly.parquet", ["Weekly_Sales"], 13, 52, (0.6890, 0.5530)),
    "beijing": Task(
        "beijing_air_hourly.parquet", ["PM2.5", "NO2", "O3", "TEMP", "WSPM"], 24, 24, (0.6990, 0.5581), 10, 173
    ),
}


def score(wide: pd.DataFrame, forecast: pd.DataFrame, season: int) -> pd.Series:
    """The mean over series and targets. `wide` has a row per time and a column per target and series."""
    scale = wide[: forecast["origin"].max()].diff(season).abs().mean().where(lambda mean: mean > 0)
    rows = wide.index.get_indexer(forecast["timestamp"])
    columns = wide.columns.get_indexer(pd.MultiIndex.from_frame(forecast[["target", "series_id"]]))
    actual = wide.to_numpy(float)[rows, columns]
    seen = ~np.isnan(actual)
    quantiles = forecast[[quantile_column(level) for level in LEVELS]].to_numpy()
    terms = metrics.terms(
        actual=actual[seen],
        forecast=quantiles[seen],
        scale=scale.to_numpy()[columns[seen]],
        levels=LEVELS,
        scored=LEVELS,
    )
    return metrics.scores(terms, columns[seen])[["mase", "sql", "coverage"]].mean()


def evaluate(folder: Path, task: Task, *, tune: bool = False, **keys: Any) -> dict[str, Any]:
    """Train at the first origin, and predict at the later ones."""
    frame = pd.read_parquet(folder / task.file, columns=[*KEYS.values(), *task.targets])
    wide = frame.pivot(index="timestamp", columns="series_id").sort_index()
    origins = wide.index[-1 - task.horizon - task.spacing * np.arange(task.origins)[::-1]]
    with tempfile.TemporaryDirectory() as name:
        data = {"path": Path(name, "history.parquet"), "targets": task.targets, **KEYS}
        config = write_config(Path(name), data=data, horizon=task.horizon, quantiles=LEVELS, **keys)
        scores, first = [], {}
        for origin in origins:
            frame[frame["timestamp"] <= origin].to_parquet(data["path"])
            if tune and not first:
                nightcast("tune", config, "--set", f"tune.time_budget={2 * keys['time_budget']}")
            seconds = nightcast("predict" if first else "run", config).seconds
            weights = " ".join(f"{model} {weight:.0%}" for model, weight in manifest(config)["weights"].items())
            first = first or {"seconds": round(seconds), "weights": weights}
            scores.append(score(wide, read_latest(Path(name, "forecasts")), task.season))
    return pd.DataFrame(scores).mean().round(4).to_dict() | first


def covariates(folder: Path, **keys: Any) -> None:
    path = folder.absolute() / "epf_prices_hourly.parquet"
    known = ["Exogenous1", "Exogenous2"]  # day-ahead forecasts of load and generation
    for future in ([], known):
        with tempfile.TemporaryDirectory() as name:
            data = {"path": path, "targets": ["price"], "future": future, **KEYS}
            nightcast("backtest", write_config(Path(name), data=data, horizon=24, origin="per_series", **keys))
            (scores,) = Path(name).glob("forecasts/backtests/*/scores_by_model.parquet")
            print(
                f"future: {future}\n{pd.read_parquet(scores)[['model', 'mase', 'sql']].round(3).to_string(index=False)}"
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("comparison", choices=["peers", "tuning", "covariates"])
    parser.add_argument("panels", nargs="*", help=", ".join(TASKS))
    parser.add_argument("--budget", type=int, default=300, help="seconds for each run; a search gets twice that")
    options = parser.parse_args()
    if options.comparison == "covariates":
        return covariates(options.folder, time_budget=options.budget)
    for panel in options.panels or TASKS:
        task = TASKS[panel]
        for tune in (False, True) if options.comparison == "tuning" else (False,):
            result = evaluate(options.folder, task, tune=tune, time_budget=options.budget)
            ratios = (np.array([result["mase"], result["sql"]]) / task.peer).round(3)
            print(panel, "tuned" if tune else "defaults", result, "over the best peer:", *ratios, flush=True)


if __name__ == "__main__":
    main()
