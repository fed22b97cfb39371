"""What if: the champion's forecast under other known-future values, beside its forecast under the planned ones."""

import re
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
from ..inference.mapping import map_tables, map_to_blocks
from ..inference.tables import Unverified
from ..inference.write import write_and_read_back
from ..ingest.survey import Survey
from ..lifecycle.session import base_manifest, folder_of, log_run, session
from ..publish import open_run, prune, publish
from ..readers.cells.dates import NO_TIME
from ..readers.cells.hashing import BLANK, hash_ids
from ..readers.cells.numbers import plain_array
from ..readers.layout.files import list_files, reading
from ..readers.layout.reader import Request
from ..readers.source import Source, open_readers
from ..readers.values.rows import loose_keys, normalise, row_keys
from ..readers.values.spellings import loose
from .inputs.config import ForecastConfig
from .inputs.reading import Input
from .nightly import champion_for_prediction
from .outputs.predictor import Findings
from .outputs.writing import write_forecast

NAME = r"\w[\w.-]{0,99}"
COMPARED = {"forecast": ("plan", "difference"), "mean": ("plan_mean", "mean_difference")}


@dataclass(frozen=True)
class Changes:
    """The rows of a scenario's file."""

    key: np.ndarray | None  # of each row's series; None if the rows hold for all series
    loose_key: np.ndarray | None  # which all spellings of its id share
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
    readers = open_readers(
        file, list_files(file, "").files, Request([*data.id, *data.time, *data.future], data.encoding)
    )
    found = set.intersection(*(set(reader.columns) for reader in readers)) if readers else set()
    ids = [name for name in data.id if name in found]
    changed = [name for name in data.future if name in found]
    if not changed or not set(data.time) <= found or ids not in ([], data.id):
        has = ", ".join(readers[0].names) if readers else "no rows"
        raise InputError(
            f"{storage.redact(file)} needs the columns {', '.join(data.time)}, at least one of "
            f"{', '.join(data.future)}, and all or none of the ids. It has: {has}."
        )
    own = data.model_copy(update={"id": ids})
    types = replace(source.column_types, id_types=source.column_types.id_types[: len(ids)])
    tables = []
    for reader in readers:
        with reading(reader.file.path):
            tables += [normalise(raw, types, own, None) for raw in reader.tables([*ids, *data.time, *changed])]
    rows = pa.concat_tables(tables)
    if not len(rows) or pc.any(pc.equal(rows["time"], NO_TIME)).as_py():
        raise InputError(f"{storage.redact(file)} is empty, or has a row without an id or a time. Mend it.")
    values = {data.values.index(name): rows[f"v{data.values.index(name)}"].to_numpy() for name in changed}
    values = {place - len(data.targets): np.where(each == BLANK, np.nan, each) for place, each in values.items()}
    times = rows["time"].to_numpy()
    return Changes(row_keys(rows), loose_keys(rows), times, values) if ids else Changes(None, None, times, values)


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
    survey = data.survey
    horizon = run.config.horizon

    def rows_used(block: pa.Table) -> np.ndarray:
        """Of each row that matches: its number, and whether another gives its series and step a different value."""
        rows, cells = _matches(Panel.from_arrow(block), changes, survey, horizon)
        values = pd.DataFrame(changes.values).iloc[rows].groupby(cells)
        is_contradicted = (values.transform("max") > values.transform("min")).any(axis=1)
        return np.unique(np.stack([rows, is_contradicted]), axis=1)

    matched, is_contradicted = np.concatenate(map_tables(data.blocks, rows_used), axis=1)
    if is_contradicted.any():
        step = survey.calendar.bins(changes.time[matched[is_contradicted == 1]]).min()
        raise InputError(
            f"The scenario has rows that give one series different values for {survey.calendar.label(step)}. "
            "Keep one row for each series and step."
        )
    used = np.unique(matched)
    if unused := len(changes.time) - len(used):
        text = f"{unused:,} of the scenario's {len(changes.time):,} rows match no series and time of the horizon."
        if not len(used):
            raise InputError(f"{text} It starts at {survey.calendar.label(survey.origin + 1)}. Mend the file.")
        run.warn(text)
    return replace(data, blocks=map_to_blocks(data.blocks, partial(_changed, changes, survey, horizon)))


def _changed(changes: Changes, survey: Survey, horizon: int, block: pa.Table) -> pa.Table:
    """The block under the scenario."""
    panel = Panel.from_arrow(block)
    rows, cells = _matches(panel, changes, survey, horizon)
    covariates = panel.covariates.copy()
    for column, values in changes.values.items():
        given = np.isfinite(values[rows])
        covariates[cells[given], column] = values[rows][given]
    return replace(panel, covariates=covariates).to_arrow()


def _matches(panel: Panel, changes: Changes, survey: Survey, horizon: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the scenario that fall into the panel's horizon, and the panel's row for each."""
    steps = survey.calendar.bins(changes.time)
    if changes.key is None:
        series, rows = np.divmod(np.arange(len(panel) * len(steps)), len(steps))
    else:
        series = _named_series(panel, changes)
        rows = np.flatnonzero(series >= 0)
        series = series[rows]
    ahead = steps[rows] - panel.origin[series]
    place = steps[rows] - panel.start[series]
    inside = (ahead > 0) & (ahead <= horizon) & (place >= 0) & (place < panel.lengths[series])
    return rows[inside], (panel.offsets[series] + place)[inside]


def _named_series(panel: Panel, changes: Changes) -> np.ndarray:
    """Each row's series, or −1. Another spelling of an id will do, unless several series share it."""
    ids = [plain_array(pa.chunked_array(column)) for column in panel.ids.values()]
    by_spelling = pd.Series(hash_ids(list(map(loose, ids)), len(panel))).drop_duplicates(keep=False)
    respelt = np.append(by_spelling.index, -1)[pd.Index(by_spelling).get_indexer(changes.loose_key)]
    exact = pd.Index(panel.key).get_indexer(changes.key)
    return np.where(exact >= 0, exact, respelt)


def _compare(scratch: str, folder: str, named: pa.Table) -> None:
    """Write one file of the scenario, with the plan's values and the differences beside its own."""
    table = named["table"][0].as_py()
    file = named["file"][0].as_py()
    plan = storage.read_parquet(storage.join(scratch, "plan", table, file))
    imagined = storage.read_parquet(storage.join(scratch, "scenario", table, file))
    if table != "series":
        keys = plan.column_names[: plan.column_names.index("forecast")]
        if not plan.select(keys).equals(imagined.select(keys)):
            raise Unverified(f"the scenario's {table} table has other rows than the plan's")
        for column, (planned, difference) in COMPARED.items():
            planned += "_" * (planned in keys)
            imagined = imagined.append_column(planned, plan[column])
            imagined = imagined.append_column(difference, pc.subtract(imagined[column], plan[column]))
    if not write_and_read_back({table: imagined}, folder, file)[table].equals(imagined):
        raise Unverified(f"the scenario's {table} table did not read back as it was written")
