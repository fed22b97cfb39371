"""One series as a notebook shows it: from a published run, or from a forecast table."""

import html
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.data_config import DataConfig, Scope
from ..core.errors import InputError, unknown
from ..forecast.forecaster.sums import SERIES
from ..forecast.inputs.config import ForecastConfig
from ..ingest.frame import ingest_frame
from ..readers.cells.numbers import plain_array
from ..readers.frame import Frame, as_frame
from .detail import Detail, along, published_along
from .index import Index
from .pages.render import chart_page, entry_page
from .pages.wording import title
from .published import Published, as_text

_last_index: dict[tuple[str, ...], Index] = {}  # so that a second plot of a run is quick


@dataclass(frozen=True)
class Plot:
    page: str = field(repr=False)
    height: int = field(repr=False)

    def save(self, path: str | Path) -> None:
        """As one HTML file that opens offline."""
        Path(path).write_text(self.page, "utf-8")

    def _repr_html_(self) -> str:
        style = f"width: 100%; height: {self.height}px; border: 0"
        return f'<iframe sandbox="allow-scripts" style="{style}" srcdoc="{html.escape(self.page)}"></iframe>'


def plot_published(config: ForecastConfig, id: Any, target: str | None) -> Plot:
    published = Published.open(config)
    key = (config.data.path, config.output, published.runs[0]["run_id"])
    if key not in _last_index or _last_index[key].may_be_repaired():
        _last_index.clear()
        _last_index[key] = Index.build(published)
    index, data = _last_index[key], published.config.data
    entries = index.entries
    labels = entries.named(int(entries.at(SERIES).argmax())) if id is None else _labels(id, data.id)
    level = next((level for level, columns in entries.levels.items() if set(columns) == set(labels)), "")
    entry = entries.find(level, [labels[name] for name in entries.levels.get(level, ())])
    if entry is None:
        raise InputError(
            f"The latest run has no series or total with {title(labels)}. Search with `nightcast explore`."
        )
    return Plot(entry_page(index, entry, data.targets.index(_target(target, data.targets))), 900)


def plot_table(forecast: Frame, history: Frame | None, id: Any, target: str | None) -> Plot:
    table = _as_arrow(forecast)
    names = table.column_names
    if not len(table) or not {"target", "step", "origin", "forecast"} <= set(names) or "grouping" in names:
        raise InputError("Give `plot` a config's path, or a `forecast` table as Nightcast returns it.")
    *ids, time = names[: names.index("target")]
    labels = _labels([table[name][0].as_py() for name in ids] if id is None else id, ids)
    name = _target(target, table["target"].unique().to_pylist())
    table = _rows_of(table, labels | {"target": name}, "forecast")
    if not len(table):
        raise InputError(f"The forecast has no rows with {title(labels | {'target': name})}. Give another `id`.")
    table = table.filter(pc.equal(table["origin"], pc.max(table["origin"]))).sort_by("step")

    past = None if history is None else _rows_of(_as_arrow(history), labels, "history")
    is_new = past is not None and not len(past)  # as a successor is, before its first sale
    heading = " · ".join(filter(None, [title(labels), name, "no rows in the history" * is_new]))
    return Plot(chart_page(_detail_of(table, past or None, time, name), heading), 430)


def _detail_of(forecast: pa.Table, history: pa.Table | None, time: str, target: str) -> Detail:
    """From one series' rows. The forecast's times show the calendar, which a sparse history might not."""
    scope, times = Scope(DataConfig(path="", time=[time], targets=[target])), plain_array(forecast[time])
    grid = pa.concat_arrays([plain_array(forecast["origin"])[:1], times])
    panel, survey = ingest_frame(pa.table({time: grid, target: np.zeros(len(grid))}), scope)
    if history is not None:
        panel, survey = ingest_frame(history, scope, calendar=survey.calendar)
    at = survey.calendar.steps(times)
    steps = np.arange(min(panel.start[0], at[0] - 1), at[-1] + 1)
    actual = np.full(len(steps), np.nan) if history is None else along(steps, panel.steps(), panel.targets[:, 0])
    columns = [name for name in forecast.column_names if re.fullmatch(r"q\d+(_\d+)?", name)]
    quantiles = sorted(round(float(name[1:].replace("_", ".")) / 100, 9) for name in columns)
    values = forecast.select(range(forecast.column_names.index("forecast"), forecast.num_columns))
    values = values.rename_columns([name.rstrip("_") for name in values.column_names])
    published = published_along(steps, at, values, quantiles)
    return Detail(survey.calendar, steps, int(at[0] - 1), actual, published, quantiles)


def _labels(id: Any, columns: list[str]) -> dict[str, str]:
    if not isinstance(id, Mapping):
        values = id if isinstance(id, tuple | list) else [id]
        if len(values) != len(columns):
            raise InputError(f"`id` has {len(values)} values, and the id columns are: {', '.join(columns) or 'none'}.")
        id = dict(zip(columns, values, strict=True))
    return {name: as_text(pa.array([value]))[0].as_py() or "" for name, value in id.items()}


def _target(asked: str | None, targets: list[str]) -> str:
    if asked is not None and asked not in targets:
        raise InputError(unknown("target", asked, targets))
    return asked or targets[0]


def _as_arrow(frame: Frame) -> pa.Table:
    frame = as_frame(frame)
    return pa.Table.from_pandas(frame) if isinstance(frame, pd.DataFrame) else frame


def _rows_of(table: pa.Table, labels: dict[str, str], what: str) -> pa.Table:
    for shown, text in labels.items():
        name = shown if shown in table.column_names else shown.removesuffix("_id")  # the output may have renamed it
        if name not in table.column_names:
            raise InputError(f"In the {what}: {unknown('column', name, table.column_names)}")
        table = table.filter(pc.equal(as_text(plain_array(table[name])), text))
    return table
