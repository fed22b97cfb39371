"""Runs that publish no forecast: `tune` and `backtest`."""

import pandas as pd
import pyarrow as pa

from nightcast.pipelines import storage
from nightcast.pipelines.forecasting.tables import point_columns, quantile_columns
from nightcast.pipelines.metrics import scores
from nightcast.pipelines.night import Night
from nightcast.pipelines.nightly import read_panel, session
from nightcast.pipelines.retrain import train_challenger
from nightcast.pipelines.selection.backtest import Backtest
from nightcast.pipelines.tracking.logbook import log_run
from nightcast.pipelines.training.searches import Search


def run_search(night: Night) -> Search:
    from nightcast.pipelines.training.tune import tune  # slow to import

    with session(night, "tune") as tracker:
        search = tune(night, tracker, read_panel(night))
        log_run(tracker, night, "tune")
    return search


def run_backtest_study(night: Night) -> str:
    """Train afresh, and write every model's backtest forecasts and scores. Returns their folder."""
    folder = storage.join(night.config.output, "backtests", night.run_id)
    with session(night, "backtest") as tracker:
        night.challenger = train_challenger(night, tracker, read_panel(night))
        assert night.challenger  # there is no champion to stand in
        for name, table in backtest_tables(night, night.challenger.backtest).items():
            storage.write_parquet(storage.join(folder, f"{name}.parquet"), table)
        log_run(tracker, night, "backtest")
    return folder


def backtest_tables(night: Night, backtest: Backtest) -> dict[str, pa.Table]:
    sample, schema = backtest.sample, backtest.schema
    places = {"series": backtest.series, "target": backtest.target, "origin": backtest.origin, "step": backtest.step}
    points = point_columns(sample, night.survey, schema, **places)
    forecasts = [
        pa.table(
            points
            | quantile_columns(schema, backtest.floored(forecast))
            | {"model": pa.repeat(name, len(forecast)), "actual": backtest.actual}
        )
        for name, forecast in backtest.forecasts.items()
    ]
    tables = {"forecasts": pa.concat_tables(forecasts)}
    terms = {name: backtest.terms(forecast) for name, forecast in backtest.forecasts.items()}
    for by in ("model", "target", "step", "series"):
        table = pd.concat({name: scores(each, places.get(by)) for name, each in terms.items()})
        groups = table.index.get_level_values(1).to_numpy(int)
        keys = {"model": pa.array(table.index.get_level_values(0))}
        if by == "series":
            keys |= {name: column.take(groups) for name, column in sample.ids.items()}
        elif by != "model":
            keys[by] = pa.array(schema.targets).take(groups) if by == "target" else groups
        tables[f"scores_by_{by}"] = pa.table(keys | {name: table[name].to_numpy() for name in table})
    return tables
