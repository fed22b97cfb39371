"""Ingest of data that is in memory, through the same block functions and without Ray."""

from collections.abc import Collection
from dataclasses import replace

import pyarrow as pa

from ..core.calendar import Calendar
from ..core.data_config import Scope
from ..core.panel import Panel
from ..readers.frame import Frame, read_frame
from ..readers.source import Source, no_rows
from ..readers.splits import Split, read_splits
from ..readers.values.column_types import ColumnTypes
from ..readers.values.rows import loose_keys, normalise, parse_as_of
from .counts import conclude, count_block
from .grid_spec import specify_grid
from .joining import Joiner
from .lookup import read_joined
from .respelling import build_respelt
from .row_summary import summarise_rows
from .survey import Survey


def ingest_frame(
    frame: Frame,
    scope: Scope,
    *,
    as_of: str | None = None,
    calendar: Calendar | None = None,
    categorical: Collection[str] | None = None,
) -> tuple[Panel, Survey]:
    """The frame stands in for `data.path`. `calendar` and `categorical` are a trained model's, used if they fit."""
    raw, column_types = read_frame(frame, scope.data)
    column_types = column_types.following(categorical)
    instant = parse_as_of(as_of, column_types)
    return ingest_rows(normalise(raw, column_types, scope.data, instant), column_types, scope, instant, calendar)


def ingest_files(source: Source, scope: Scope, as_of: str | None = None) -> tuple[Panel, Survey]:
    """For input that is small enough to hold."""
    instant = parse_as_of(as_of, source.column_types)
    tables = list(read_splits([Split(file) for file in source.files], source.column_types, source.data, instant, None))
    if not tables:
        raise no_rows(source.name)
    panel, survey = ingest_rows(
        pa.concat_tables(tables), source.column_types, replace(scope, data=source.data), instant
    )
    return join_in_memory(panel, source, scope, survey, instant) if source.joins else (panel, survey)


def join_in_memory(
    panel: Panel, source: Source, scope: Scope, survey: Survey, as_of: int | None = None
) -> tuple[Panel, Survey]:
    joiner = Joiner.of(source, scope, survey.calendar, survey.first, survey.origin)
    lookups = [joiner.lookup(join, read_joined(join, source.column_types, as_of)) for join in source.joins]
    panel, misses = joiner.apply(panel, lookups)
    return panel, joiner.conclude(survey, [misses])


def ingest_rows(
    rows: pa.Table, column_types: ColumnTypes, scope: Scope, as_of: int | None = None, calendar: Calendar | None = None
) -> tuple[Panel, Survey]:
    summary = summarise_rows(rows, loose_keys(rows), scope.data)
    spec = specify_grid(summary, column_types, scope, as_of=as_of, known=calendar)
    panel, nameless, respellings = build_respelt(rows, spec)
    return panel, conclude([count_block(panel, nameless, respellings, spec)], spec, len(rows))
