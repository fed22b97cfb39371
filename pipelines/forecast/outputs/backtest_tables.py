"""The tables of `nightcast backtest`."""

import numpy as np
import pyarrow as pa

from ...ingest.survey import Survey
from ..learning.backtest import Backtest
from ..learning.challenger import Challenger
from .comparison import Comparison, comparison_table
from .tables import free_name, id_columns, point_columns, quantile_columns


def backtest_tables(survey: Survey, challenger: Challenger, comparisons: list[Comparison]) -> dict[str, pa.Table]:
    """Every model's forecasts beside the actual values, and their scores by model, target, step, series and level."""
    by_model = [_tables_of(name, backtest, survey) for name, backtest in challenger.backtests.items()]
    tables = {table: pa.concat_tables(each[table] for each in by_model) for table in by_model[0]}
    if by_level := challenger.forecaster.sums.scores:
        rows = [{"level": level, "coverage": None, **each} for level, each in by_level.items()]
        tables["scores_by_level"] = pa.Table.from_pylist(rows)
    if comparisons:
        tables["comparison"] = comparison_table(comparisons)
    return tables


def _tables_of(model: str, backtest: Backtest, survey: Survey) -> dict[str, pa.Table]:
    sample = backtest.sample
    schema = backtest.schema
    forecast = backtest.forecasts[model]
    points = id_columns(sample, backtest.series)
    points |= point_columns(survey, schema, target=backtest.target, origin=backtest.origin, step=backtest.step)
    values = backtest.bounded(forecast)
    sold = np.fmin(backtest.actual, backtest.bound)  # where stock ran out, demand is only an estimate
    beside = {"model": pa.repeat(model, len(values)), "actual": sold, "mean": values[:, -1]}
    if schema.stockout:
        beside[free_name("out_of_stock", points)] = ~np.isnan(backtest.bound)
    tables = {"forecasts": pa.table(points | quantile_columns(schema, values) | beside)}
    groupings = {"model": None, "target": backtest.target, "step": backtest.step, "series": backtest.series}
    for by, group in groupings.items():
        # Within one series importance means nothing, and one that has none is scored too.
        table = backtest.scores(model, group, weighed=by != "series")
        groups = table.index.to_numpy(int)
        keys = {"model": pa.array([model] * len(table), pa.large_string())}
        if by == "series":
            keys |= id_columns(sample, groups)
        elif by != "model":
            keys[by] = pa.array(schema.targets).take(groups) if by == "target" else groups
        tables[f"scores_by_{by}"] = pa.table(keys | {name: table[name].to_numpy() for name in table})
    return tables
