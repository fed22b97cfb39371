"""The rival's side of `race.py`:  python benchmarks/rival_mlforecast.py FOLDER HORIZON fit|predict"""

import sys
from pathlib import Path

import pandas as pd
from mlforecast import MLForecast

TRAINING_SERIES = 10_000


def fit(folder: Path) -> None:
    from lightgbm import LGBMRegressor
    from mlforecast.lag_transforms import RollingMean
    from mlforecast.target_transforms import LocalStandardScaler

    rival = MLForecast(
        models={"forecast": LGBMRegressor(n_estimators=200, verbose=-1)},
        freq="D",
        lags=[1, 2, 3, *range(7, 29, 7)],
        lag_transforms={1: [RollingMean(days) for days in (7, 28)]},
        date_features=["dayofweek"],
        target_transforms=[LocalStandardScaler()],
        num_threads=2,
    )
    history = pd.read_parquet(folder / "history")
    rival.fit(history[history["unique_id"] < TRAINING_SERIES])
    rival.save(folder / "rival")


def predict(folder: Path, horizon: int) -> None:
    forecast = MLForecast.load(folder / "rival").predict(horizon, new_df=pd.read_parquet(folder / "history"))
    forecast.to_parquet(folder / "rival.parquet")


if __name__ == "__main__":
    folder, horizon, verb = sys.argv[1:]
    fit(Path(folder)) if verb == "fit" else predict(Path(folder), int(horizon))
