"""Accuracy on public panels, through the command, on rows that it was never shown.

python benchmarks/accuracy.py FOLDER rivals [PANEL ...]  the defaults beside the best rival
python benchmarks/accuracy.py FOLDER tuning [PANEL ...]  the defaults beside `nightcast tune`
python benchmarks/accuracy.py FOLDER covariates          electricity prices with and without known-future columns

FOLDER holds the Parquet files named below, with the columns series_id, timestamp and one per variable.
"""

import argparse
import tempfile
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from command import manifest, nightcast, publish, write_config

from nightcast import read_latest
from nightcast.models.registry import DEFAULTS
from nightcast.pipelines.forecast.forecaster.trained import FORECASTER, TrainedForecaster
from nightcast.pipelines.forecast.in_process import predict_frame
from nightcast.pipelines.forecast.inputs import metrics
from nightcast.pipelines.forecast.outputs.tables import quantile_column

LEVELS = [level / 10 for level in range(1, 10)]
KEYS = {"id": "series_id", "time": "timestamp"}
PUBLISHED_NETWORKS = ("twins", "twinformer", "timesnet")


@dataclass(frozen=True)
class Task:
    file: str
    targets: list[str]
    horizon: int
    season: int
    rival: tuple[float, float]  # the lowest MASE and quantile loss of any rival; docs/benchmarks.md has the method
    origins: int = 1
    spacing: int = 0
    future: tuple[str, ...] = ()
    static: tuple[str, ...] = ()
    trains_twice: bool = False  # again at the middle origin


TASKS = {
    "m4_hourly": Task("m4_hourly.parquet", ["y"], 48, 24, (0.8999, 0.8644)),
    "m3_monthly": Task("m3_monthly.parquet", ["y"], 18, 12, (0.8357, 0.6686)),
    "walmart": Task("walmart_weekly.parquet", ["Weekly_Sales"], 13, 52, (0.6890, 0.5530)),
    "beijing": Task(
        "beijing_air_hourly.parquet", ["PM2.5", "NO2", "O3", "TEMP", "WSPM"], 24, 24, (0.6990, 0.5581), 10, 173
    ),
    "rossmann": Task(
        "rossmann_daily.parquet", ["Sales"], 48, 7, (0.3006, 0.2389), 10, 48,
        ("Open", "Promo", "StateHoliday", "SchoolHoliday"), ("StoreType", "Assortment"), trains_twice=True,
    ),
    "nord_pool": Task(
        "nord_pool_hourly.parquet", ["price"], 24, 24, (0.7830, 0.6120), 20, 24,
        ("load_forecast", "wind_forecast"), trains_twice=True,
    ),
    "m5": Task(
        "m5_tiny_daily.parquet", ["sales"], 28, 7, (1.0787, 0.9422), 3, 28,
        ("sell_price", "snap", "event"), ("dept_id", "store_id"),
    ),
    "carparts": Task("carparts_monthly.parquet", ["y"], 12, 12, (0.797, 0.7629)),
}  # fmt: skip


def score(wide: pd.DataFrame, forecast: pd.DataFrame, season: int) -> pd.Series:
    """The mean over series and targets. `wide` has a row per time and a column per target and series."""
    changes = wide[: forecast["origin"].max()].diff(season).abs()
    scale, root_scale = ((changes**power).mean().where(lambda mean: mean > 0) ** (1 / power) for power in (1, 2))
    rows = wide.index.get_indexer(forecast["timestamp"])
    columns = wide.columns.get_indexer(pd.MultiIndex.from_frame(forecast[["target", "series_id"]]))
    actual = wide.to_numpy(float)[rows, columns]
    seen = ~np.isnan(actual)
    quantiles = forecast[[*map(quantile_column, LEVELS), "mean"]].to_numpy()
    terms = metrics.terms(
        actual=actual[seen],
        forecast=quantiles[seen],
        scale=scale.to_numpy()[columns[seen]],
        root_scale=root_scale.to_numpy()[columns[seen]],
        levels=LEVELS,
        scored=LEVELS,
    )
    by_series = metrics.scores(terms, columns[seen])
    means = by_series.loc[by_series["mase"].notna(), ["mase", "sql", "rmsse", "coverage"]].mean()
    return pd.concat([means, metrics.scores(terms).iloc[0][["total_bias"]]])


def without_published_networks(output: Path, known: pd.DataFrame) -> pd.DataFrame:
    """The latest forecaster's forecast, with those networks' weight shared out among the other members."""
    forecaster = TrainedForecaster.load(output / "latest" / "model")
    best_other = next(name for name in forecaster.scorecard.models if name not in (*PUBLISHED_NETWORKS, FORECASTER))

    def rest(weights: dict[str, float]) -> dict[str, float]:
        kept = {name: weight for name, weight in weights.items() if name not in PUBLISHED_NETWORKS} or {best_other: 1}
        return {name: weight / sum(kept.values()) for name, weight in kept.items()}

    reduced = replace(forecaster, weights=rest(forecaster.weights), mean_weights=rest(forecaster.mean_weights))
    with warnings.catch_warnings(action="ignore"):
        return predict_frame(reduced, known)


def known_at(frame: pd.DataFrame, task: Task, times: pd.Index) -> pd.DataFrame:
    """The rows up to the middle one of `times`, and known-future values up to the last.

    Series with no value since the first of them are left out.
    """
    first, origin, last = times
    running = frame.loc[
        frame["timestamp"].between(first, origin) & frame[task.targets].notna().any(axis=1), "series_id"
    ]
    rows = frame[(frame["timestamp"] <= (last if task.future else origin)) & frame["series_id"].isin(running)]
    return rows.assign(**{target: rows[target].where(rows["timestamp"] <= origin) for target in task.targets})


def evaluate(folder: Path, task: Task, *, tune: bool = False, **keys: Any) -> dict[str, Any]:
    """Train at the first origin, and predict at the later ones."""
    frame = pd.read_parquet(folder / task.file, columns=[*KEYS.values(), *task.targets, *task.future, *task.static])
    wide = frame.pivot(index="timestamp", columns="series_id", values=task.targets).sort_index()
    origins = len(wide) - 1 - task.horizon - task.spacing * np.arange(task.origins)[::-1]
    with tempfile.TemporaryDirectory() as name:
        path, output = Path(name, "history.parquet"), Path(name, "forecasts")
        data = {"path": path, "targets": task.targets, "future": task.future, "static": task.static, **KEYS}
        config = write_config(Path(name), data=data, horizon=task.horizon, quantiles=LEVELS, **keys)
        scores, first = [], {}
        for number, origin in enumerate(origins):
            known = known_at(frame, task, wide.index[[origin - task.horizon, origin, origin + task.horizon]])
            known.to_parquet(path)
            if tune and not first:
                nightcast("tune", config, "--set", f"tune.time_budget={2 * keys['time_budget']}")
            trains = number in (0, task.trains_twice * task.origins // 2)
            seconds = publish("run" if trains else "predict", config).seconds
            weights = " ".join(f"{model} {weight:.0%}" for model, weight in manifest(config)["weights"].items())
            first = first or {"seconds": round(seconds), "weights": weights}
            without = score(wide, without_published_networks(output, known), task.season)[["mase", "sql"]]
            scores.append(pd.concat([score(wide, read_latest(output), task.season), without.add_suffix("_without")]))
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
    parser.add_argument("comparison", choices=["rivals", "tuning", "covariates"])
    parser.add_argument("panels", nargs="*", help=", ".join(TASKS))
    parser.add_argument("--budget", type=int, default=300, help="seconds for each run; a search gets twice that")
    parser.add_argument("--models", nargs="+", default=list(DEFAULTS))
    options = parser.parse_args()
    if options.comparison == "covariates":
        return covariates(options.folder, time_budget=options.budget)
    for panel in options.panels or TASKS:
        task = TASKS[panel]
        for tune in (False, True) if options.comparison == "tuning" else (False,):
            result = evaluate(options.folder, task, tune=tune, time_budget=options.budget, models=options.models)
            ratios = (np.array([result["mase"], result["sql"]]) / task.rival).round(3)
            print(panel, "tuned" if tune else "defaults", result, "over the best rival:", *ratios, flush=True)


if __name__ == "__main__":
    main()
