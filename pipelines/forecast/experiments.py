"""Runs that publish no forecast: `tune` and `backtest`."""

from contextlib import closing

import pyarrow as pa

from ..core import storage
from ..core.run import Run
from ..inference.gpus import GpuPool
from ..ingest.survey import Survey
from ..lifecycle.session import log_run, session
from ..readers.source import Source
from ..training.searches import Search
from .inputs.config import ForecastConfig
from .inputs.metrics import scores
from .inputs.reading import read_input
from .learning.backtest import Backtest
from .learning.challenger import Challenger
from .learning.retrain import search_settings, train_challenger
from .outputs.outcome import log_challenger, networks_of
from .outputs.tables import id_columns, point_columns, quantile_columns


def run_search(run: Run[ForecastConfig], source: Source) -> Search:
    with session(run, "tune") as tracker:
        data = read_input(run, source)
        search = search_settings(run, tracker, data)
        log_run(tracker, run, "tune", source, data.survey)
    return search


def write_backtest(run: Run[ForecastConfig], source: Source) -> tuple[Challenger, str]:
    """Train afresh, and write every model's backtest forecasts and scores. Also returns their folder."""
    folder = storage.join(run.config.output, "backtests", run.id)
    with session(run, "backtest") as tracker, closing(GpuPool(run)) as gpus:
        data = read_input(run, source)
        challenger = train_challenger(run, tracker, gpus, data, champion=None)
        assert challenger  # there is no champion to stand in
        tables = backtest_tables(data.survey, challenger.backtests)
        if by_level := challenger.forecaster.sums.scores:
            rows = [{"level": level, "coverage": None, **each} for level, each in by_level.items()]
            tables["scores_by_level"] = pa.Table.from_pylist(rows)
        for name, table in tables.items():
            storage.write_parquet(storage.join(folder, f"{name}.parquet"), table)
        log_run(tracker, run, "backtest", source, data.survey)
        log_challenger(tracker, challenger, networks_of(challenger))
    return challenger, folder


def backtest_tables(survey: Survey, backtests: dict[str, Backtest]) -> dict[str, pa.Table]:
    """Every model's forecasts beside the actual values, and their scores by model, target, step and series."""
    by_model = [_tables_of(name, backtest, survey) for name, backtest in backtests.items()]
    return {table: pa.concat_tables(each[table] for each in by_model) for table in by_model[0]}


def _tables_of(model: str, backtest: Backtest, survey: Survey) -> dict[str, pa.Table]:
    sample = backtest.sample
    schema = backtest.schema
    forecast = backtest.forecasts[model]
    points = id_columns(sample, backtest.series)
    points |= point_columns(survey, schema, target=backtest.target, origin=backtest.origin, step=backtest.step)
    values = backtest.bounded(forecast)
    beside = {"model": pa.repeat(model, len(values)), "actual": backtest.actual, "mean": values[:, -1]}
    tables = {"forecasts": pa.table(points | quantile_columns(schema, values) | beside)}
    groupings = {"model": None, "target": backtest.target, "step": backtest.step, "series": backtest.series}
    for by, group in groupings.items():
        # Within one series importance means nothing, and one that has none is scored too.
        table = scores(backtest.terms(forecast, weighed=by != "series"), group)
        groups = table.index.to_numpy(int)
        keys = {"model": pa.array([model] * len(table), pa.large_string())}
        if by == "series":
            keys |= id_columns(sample, groups)
        elif by != "model":
            keys[by] = pa.array(schema.targets).take(groups) if by == "target" else groups
        tables[f"scores_by_{by}"] = pa.table(keys | {name: table[name].to_numpy() for name in table})
    return tables
