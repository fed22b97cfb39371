"""What if: the champion's forecast under other known-future values, beside its forecast under the planned ones."""

import re
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import ray

from ..core import storage
from ..core.errors import InputError
from ..core.panel import Panel
from ..core.run import Run
from ..inference.gpus import GpuPool
from ..inference.mapping import map_tables, transform_blocks
from ..inference.tables import Unverified
from ..inference.write import write_and_read_back
from ..ingest.stage import map_panels
from ..lifecycle.session import base_manifest, folder_of, log_run, session
from ..publish import open_run, prune, publish
from ..readers.cells.dates import NO_TIME
from ..readers.joins import quoted
from ..readers.source import Source
from .inputs.config import ForecastConfig
from .inputs.reading import Input
from .inputs.side_table import Selection, SideTable
from .nightly import champion_for_prediction
from .outputs.predictor import Findings
from .outputs.writing import write_forecast

NAME = r"\w[\w.-]{0,99}"
COMPARED = {"forecast": ("plan", "difference"), "mean": ("plan_mean", "mean_difference")}


@dataclass(frozen=True)
class Changes:
    """The rows of a scenario's file."""

    table: SideTable
    time: np.ndarray
    values: dict[int, np.ndarray]  # by place among the panel's covariates. NaN leaves the plan as it is


def read_scenario(name: str, file: str, config: ForecastConfig, source: Source) -> Changes:
    """With every check that needs no Ray."""
    data = config.data
    if not re.fullmatch(NAME, name):
        raise InputError(f"A scenario cannot be named {name!r}. Use letters, digits, dots, dashes and underscores.")
    if not data.future:
        raise InputError(
            "A scenario changes known-future columns, and the config has none. List them in `data.future`."
        )
    file = file if "://" in file else str(Path(file).absolute())
    table = SideTable.read(file, "--scenario", [*data.time, *data.future], data, source.column_types)
    changed = list(filter(table.has, data.future))
    if not changed or not all(map(table.has, data.time)):
        raise table.lacks(f"the columns {', '.join(data.time)}, and at least one of {', '.join(data.future)}")
    if not len(table):
        raise InputError(f"{table.name} has no rows. Add one for each change.")
    time = table.instants(data.time)
    table.refuse(time == NO_TIME, "have no time", "Add it.")
    if table.keys:
        is_nameless = ~np.logical_or.reduce([table.is_filled(name) for name in table.keys])
        table.refuse(is_nameless, "name no series", f"Fill in {quoted(table.keys)}, or remove that to change all.")
    return Changes(table, time, {[*data.past, *data.future].index(name): table.values(name) for name in changed})


def run_scenario(run: Run[ForecastConfig], source: Source, name: str, changes: Changes) -> dict[str, Any]:
    """Publish under OUTPUT/scenarios/NAME, and return that run's manifest."""
    config = run.config
    output = storage.join(config.output, "scenarios", name)
    with session(run, "scenario") as tracker, open_run(output, run.id) as folder, closing(GpuPool(run)) as gpus:
        data, forecaster = champion_for_prediction(run, tracker, source)
        imagined = _under_scenario(run, data, changes)
        # The night's own folder is never published, so it serves as scratch space.
        with run.stage("predict", f"Forecasting {data.survey.series:,} series as planned, and as in `{name}`"):
            planned = write_forecast(config, data, forecaster, folder_of(run, "plan"), gpus=gpus)
            written = write_forecast(config, imagined, forecaster, folder_of(run, "scenario"), gpus=gpus)
            files = []
            for table in written.rows:
                names = storage.list_names(folder_of(run, "scenario", table))
                files += [pa.table({"table": [table], "file": [name]}) for name in names]
            map_tables(ray.data.from_arrow(files), partial(_compare, folder_of(run), folder))
        as_planned = Findings.join(planned.notes)
        as_imagined = Findings.join(written.notes)
        run.warn(*as_planned.warnings, *as_imagined.warnings)
        totals = {
            target: {"plan": as_planned.means[0, place].sum(), "scenario": as_imagined.means[0, place].sum()}
            for place, target in enumerate(config.data.targets)
        }
        manifest = base_manifest(run, source, data.survey, written.rows) | {"scenario": name, "total_mean": totals}
        log_run(tracker, run, "scenario", source, data.survey)
        publish(output, manifest | {"as_of": None})
        prune(output, config.keep_runs)
    return manifest | {"folder": folder}


def _under_scenario(run: Run[ForecastConfig], data: Input, changes: Changes) -> Input:
    table = changes.table
    calendar = data.survey.calendar
    selection = table.selection(partial(map_panels, data.blocks))
    placed = _Placed(selection, calendar.bins(changes.time), changes.values, run.config.horizon)
    is_used, is_contradicted = np.logical_or.reduce(map_panels(data.blocks, placed.check))
    if is_contradicted.any():
        label = calendar.label(placed.steps[is_contradicted].min())
        remedy = "Keep one of them, or add a row that names the series which they share."
        table.refuse(is_contradicted, f"give one series different values for {label}", remedy)
    if not is_used.all():
        text = (
            f"{np.count_nonzero(~is_used):,} of the scenario's {len(table):,} rows match no series and time of the "
            f"horizon: {table.describe(np.flatnonzero(~is_used))}."
        )
        if not is_used.any():
            raise InputError(f"{text} It starts at {calendar.label(data.survey.origin + 1)}. Mend the file.")
        run.warn(text)
    if (is_between := table.is_off_grid(changes.time, calendar)).any():
        run.warn(table.complaint(is_between, "fall between two steps", "Each changes the step that it lies in."))
    run.warn(*table.warnings)
    return replace(data, blocks=transform_blocks(data.blocks, placed.applied))


@dataclass(frozen=True)
class _Placed:
    """A scenario's R rows, with the series and the step of each."""

    selection: Selection
    steps: np.ndarray
    values: dict[int, np.ndarray]
    horizon: int

    def check(self, panel: Panel) -> np.ndarray:
        """2×R: whether each row falls into the panel's horizon, and whether one of its rank contradicts it there."""
        flags = np.zeros((2, len(self.steps)), bool)
        flags[0, self._matches(panel)[0]] = True
        for _, rows, cells, values in self._changes(panel):
            by_cell = pd.Series(values).groupby(cells)
            flags[1, rows[by_cell.transform("max") > by_cell.transform("min")]] = True
        return flags

    def applied(self, block: pa.Table) -> pa.Table:
        panel = Panel.from_arrow(block)
        covariates = panel.covariates.copy()
        for column, _, cells, values in self._changes(panel):
            covariates[cells, column] = values
        return replace(panel, covariates=covariates).to_arrow()

    def _changes(self, panel: Panel) -> Iterator[tuple[int, np.ndarray, np.ndarray, np.ndarray]]:
        """Each column, with the rows that give it a value and that no other overrides, their cells and the values."""
        rows, cells = self._matches(panel)
        for column, values in self.values.items():
            given = np.flatnonzero(~np.isnan(values[rows]))
            ranks = pd.Series(self.selection.precedence[rows[given]])
            holding = given[ranks == ranks.groupby(cells[given]).transform("min")]
            yield column, rows[holding], cells[holding], values[rows[holding]]

    def _matches(self, panel: Panel) -> tuple[np.ndarray, np.ndarray]:
        """The rows of the scenario that fall into the panel's horizon, and the panel's row for each."""
        rows, series = self.selection.pairs(panel)
        ahead = self.steps[rows] - panel.origin[series]
        place = self.steps[rows] - panel.start[series]
        inside = (ahead > 0) & (ahead <= self.horizon) & (place >= 0) & (place < panel.lengths[series])
        return rows[inside], (panel.offsets[series] + place)[inside]


def _compare(scratch: str, folder: str, named: pa.Table) -> None:
    """Write one file of the scenario, with the plan's values and the differences beside its own."""
    table = named["table"][0].as_py()
    file = named["file"][0].as_py()
    plan = storage.read_parquet(storage.join(scratch, "plan", table, file))
    imagined = storage.read_parquet(storage.join(scratch, "scenario", table, file))
    if table != "series":
        compared = {plan.column_names[-1]: COMPARED["forecast"]} if table == "paths" else COMPARED
        keys = plan.column_names[: plan.column_names.index(next(iter(compared)))]
        if not plan.select(keys).equals(imagined.select(keys)):
            raise Unverified(f"the scenario's {table} table has other rows than the plan's")
        for column, (planned, difference) in compared.items():
            planned += "_" * (planned in keys)
            imagined = imagined.append_column(planned, plan[column])
            imagined = imagined.append_column(difference, pc.subtract(imagined[column], plan[column]))
    if not write_and_read_back({table: imagined}, folder, file)[table].equals(imagined):
        raise Unverified(f"the scenario's {table} table did not read back as it was written")
