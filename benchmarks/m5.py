"""All 30,490 series of the M5 contest as one night, scored by the contest's WRMSSE.

python benchmarks/m5.py FOLDER [--days-earlier N] [--budget SECONDS]

The last 28 days of the sales are scored, or the 28 that end so many days earlier. FOLDER holds four Parquet files:

m5_sales     item, department, category, store and state, and then a column for each date
m5_calendar  date, week, event, and a flag for each state's SNAP days under the state's name
m5_prices    store, item, week and price
m5_weights   the contest's level (1 to 12), key, weight and scale of each sum. A key is its labels joined by _, or Total
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from command import manifest, nightcast, write_config

from nightcast import read_latest

HORIZON = 28
IDS = ["item", "store"]
STATIC = ["department", "category", "state"]
TOTALS = [
    [],
    ["state"],
    ["store"],
    ["category"],
    ["department"],
    ["state", "category"],
    ["state", "department"],
    ["store", "category"],
    ["store", "department"],
    ["item"],
    ["item", "state"],
]


def read_rows(folder: Path, days_earlier: int) -> pd.DataFrame:
    """One for each day on which an item has a price in a store."""
    sales = pd.read_parquet(folder / "m5_sales.parquet").set_index([*IDS, *STATIC])
    sales.columns = pd.to_datetime(sales.columns).rename("date")
    rows = sales.iloc[:, : sales.shape[1] - days_earlier].stack().rename("units").reset_index()
    calendar = pd.read_parquet(folder / "m5_calendar.parquet")
    days = calendar.melt(["date", "week", "event"], var_name="state", value_name="snap")
    return rows.merge(days).merge(pd.read_parquet(folder / "m5_prices.parquet")).drop(columns="week")


def wrmsse_by_level(actual: pd.DataFrame, forecast: pd.DataFrame, weights: pd.DataFrame) -> pd.Series:
    """A series without a forecast counts as forecast at zero."""
    rows = actual.merge(forecast[[*IDS, "date", "mean"]], how="left")
    rows["error"] = rows["mean"].fillna(0) - rows["units"]
    rows["all"] = "Total"
    scores = {}
    for level, columns in enumerate([*TOTALS, IDS], 1):
        first, *others = columns or ["all"]
        key = rows[first].str.cat(rows[others], sep="_") if others else rows[first]
        squares = rows.groupby([key.rename("key"), "date"])["error"].sum().pow(2).groupby("key").sum() / HORIZON
        given = weights[weights["level"] == level].set_index("key")
        scores[" and ".join([first, *others])] = (given["weight"] * np.sqrt(squares / given["scale"])).sum()
    return pd.Series(scores)


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("folder", type=Path)
    parser.add_argument("--days-earlier", type=int, default=0)
    parser.add_argument("--budget", type=float, default=900)
    asked = parser.parse_args()

    rows = read_rows(asked.folder, asked.days_earlier)
    is_ahead = rows["date"] > rows["date"].max() - pd.Timedelta(days=HORIZON)
    actual = rows[is_ahead]
    with tempfile.TemporaryDirectory() as name:
        project = Path(name)
        rows.assign(units=rows["units"].mask(is_ahead)).to_parquet(project / "sales.parquet", row_group_size=1_000_000)
        del rows
        columns = {"id": IDS, "time": "date", "targets": ["units"], "future": ["price", "snap", "event"]}
        data = {"path": "sales.parquet", "static": STATIC} | columns
        config = write_config(project, data=data, horizon=HORIZON, totals=TOTALS, time_budget=asked.budget)
        cost = nightcast("run", config)
        forecast = read_latest(project / "forecasts")
        print(f"{cost}\nWeights in the mean: {manifest(config)['mean_weights']}")
    scores = wrmsse_by_level(actual, forecast, pd.read_parquet(asked.folder / "m5_weights.parquet"))
    print(f"{scores.round(3).to_string()}\nWRMSSE {scores.mean():.4f}")


if __name__ == "__main__":
    main()
