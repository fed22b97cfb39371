"""Earlier forecasts against what happened, measured as the report measures them.

A table of misses has a row for each `key`, `run`, `target`, step (`at`) and `score`. Score 0 is the system's forecast
wherever a value has come. Then each *rival* has two: its own, and the system's on the same points.
The rivals are the edits, and then each column of `data.compare`.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.panel import Panel
from ..forecast.adjustments.stockouts import actuals
from ..forecast.inputs.config import VOLUME, ForecastConfig
from ..forecast.inputs.metrics import nearest
from ..forecast.learning.compared import compared_at
from ..readers.cells.hashing import hash_ids

POINT = ["key", "run", "target", "at"]
SYSTEM = 0
EDITED = 1
COMPARED = 3


def unedited(forecasts: pa.Table, edits: pa.Table | None) -> pa.Table:
    """The system's forecasts. `edits` has its rows for the points that were edited."""
    if not edits:
        return forecasts
    is_edited = np.isin(_hashed(forecasts, POINT), _hashed(edits, POINT))
    own = edits.select([name for name in edits.column_names if name in forecasts.column_names])
    return pa.concat_tables([forecasts.filter(~is_edited), own], promote_options="permissive")


def misses_of(forecasts: pa.Table, edits: pa.Table | None, panel: Panel, config: ForecastConfig) -> pa.Table:
    """Of a panel `with_demand`. A series is judged by `miss`, and adds `part_miss` to its totals'."""
    system = _with_actuals(unedited(forecasts, edits), panel, config)
    median = system["forecast"].to_numpy()
    mean = pc.coalesce(*(system[name] for name in ("mean", "forecast") if name in system.column_names)).to_numpy()
    tables = [_scored(system, SYSTEM, median, mean)]
    if edits:
        tables += _of_edits(_with_actuals(edits, panel, config))
    places = {name: system[name].to_numpy() for name in ("series", "at", "target")}
    for number, theirs in enumerate(compared_at(panel, config.data, **places).values()):
        score = COMPARED + 2 * number
        for each in (_scored(system, score, theirs, theirs), _scored(system, score + 1, median, mean)):
            tables.append(each.filter(~np.isnan(theirs)))
    return pa.concat_tables(tables)


def summed(misses: pa.Table) -> pa.Table:
    """One row for each point and score."""
    groups = misses.group_by([*POINT, "score"], use_threads=False)
    sums = groups.aggregate([("miss", "sum"), ("actual", "sum")])
    return sums.rename_columns([name.removesuffix("_sum") for name in sums.column_names])


def _of_edits(edits: pa.Table) -> Iterator[pa.Table]:
    """An edit stands in several runs, and counts once: against the last mean that it replaced."""
    edits = edits.sort_by("run")
    edits = edits.take(np.unique(_hashed(edits, ["key", "target", "at"]), return_index=True)[1])
    sold = np.fmin(edits["actual"].to_numpy(), edits["bound"].to_numpy())
    for score, name in enumerate(["edited", "mean"], EDITED):
        means = edits[name].to_numpy()
        scored = _scored(edits, score, means, means)
        columns = {column: scored[column] for column in scored.column_names}
        yield pa.table(columns | {"actual": sold, "part_miss": scored["miss"]})


def _scored(points: pa.Table, score: int, median: np.ndarray, mean: np.ndarray) -> pa.Table:
    actual = points["actual"].to_numpy()
    columns = {name: points[name] for name in (*POINT, "series", "importance", "actual")}
    columns["score"] = np.full(len(points), score)
    columns["miss"] = median - nearest(actual=actual, bound=points["bound"].to_numpy(), forecast=median)
    columns["part_miss"] = mean - actual
    return pa.table(columns)


def _with_actuals(forecasts: pa.Table, panel: Panel, config: ForecastConfig) -> pa.Table:
    """The earlier runs' forecasts for which the panel has an `actual`, with the place of its `series` there."""
    earlier = forecasts.filter(pc.greater(forecasts["run"], 0))
    key, target, at = (earlier[name].to_numpy() for name in ("key", "target", "at"))
    series = np.searchsorted(panel.key, key).clip(max=len(panel) - 1)
    actual, bound = (each[np.arange(len(at)), 0, target] for each in actuals(panel, series, at, 1))
    importance = np.ones(len(series))
    if config.importance not in (None, VOLUME):
        importance = panel.static[series, config.data.static.index(config.importance)]
    for name, column in {"series": series, "actual": actual, "bound": bound, "importance": importance}.items():
        earlier = earlier.append_column(name, [column])
    return earlier.filter((panel.key[series] == key) & ~np.isnan(actual))


def _hashed(rows: pa.Table, names: list[str]) -> np.ndarray:
    return hash_ids([rows[name].combine_chunks() for name in names], len(rows))
