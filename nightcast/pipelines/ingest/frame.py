"""Ingest of data that is in memory, through the same block functions and without Ray."""

from collections.abc import Callable, Iterator, Sequence

import pandas as pd
import pyarrow as pa

from nightcast.pipelines.calendar import Calendar
from nightcast.pipelines.config import Config
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.ingest.grid import build_panel
from nightcast.pipelines.ingest.layout import Layout, check_config, missing_column, scanned, settle_layout
from nightcast.pipelines.ingest.names import match_columns
from nightcast.pipelines.ingest.parquet import unwrap
from nightcast.pipelines.ingest.plan import make_plan
from nightcast.pipelines.ingest.rows import normalise, parse_as_of
from nightcast.pipelines.ingest.sketch import sketch_rows
from nightcast.pipelines.ingest.survey import Survey
from nightcast.pipelines.ingest.tally import conclude, tally_panel
from nightcast.pipelines.panel import Panel


def ingest_frame(
    frame: pd.DataFrame, config: Config, *, as_of: str | None = None, calendar: Calendar | None = None
) -> tuple[Panel, Survey]:
    """The frame stands in for `data.path`. Its index counts as columns."""
    check_config(config)
    raw = _to_table(frame, config)

    def scan(names: Sequence[str], accept: Callable[[pa.DataType], bool]) -> Iterator[pa.Array]:
        yield scanned(raw.select([name for name in names if accept(raw[name].type)]))

    layout = settle_layout({field.name: [field.type] for field in raw.schema}, scan, config.data)
    instant = parse_as_of(as_of, layout)
    return ingest_rows(normalise(raw, layout, config.data, instant), layout, config, instant, calendar)


def ingest_rows(
    rows: pa.Table, layout: Layout, config: Config, as_of: int | None = None, calendar: Calendar | None = None
) -> tuple[Panel, Survey]:
    plan = make_plan(sketch_rows(rows, config.data), layout, config, as_of=as_of, known=calendar)
    panel, nameless = build_panel(rows, plan)
    return panel, conclude([tally_panel(panel, nameless, plan)], plan, len(rows))


def _to_table(frame: pd.DataFrame, config: Config) -> pa.Table:
    if frame.empty:
        raise InputError("The frame has no rows.")
    found = {str(name): frame.iloc[:, position] for position, name in enumerate(frame.columns)}
    for level, name in enumerate(frame.index.names):
        found.setdefault("index" if name is None else str(name), frame.index.get_level_values(level))
    positions, columns = match_columns(config.data.columns, list(found)), {}
    for name in config.data.columns:
        if name not in positions:
            raise missing_column(name, config.data, list(found), "The frame")
        values = list(found.values())[positions[name]]
        try:
            column = pa.array(values, from_pandas=True)
        except (pa.ArrowException, OverflowError):  # objects of several types
            column = pa.array(values.astype("str"), from_pandas=True)
        column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
        columns[name] = unwrap(column, pa.field(name, column.type))
    return pa.table(columns)
