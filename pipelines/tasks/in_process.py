"""A task on a table in memory, without Ray."""

from dataclasses import replace

import pandas as pd

from ..core.calendar import Calendar
from ..core.data_config import DataConfig
from ..core.errors import InputError, warn_of
from ..core.panel import Panel
from ..ingest.frame import ingest_frame
from ..readers.frame import Frame, as_frame, column_names, read_frame
from ..readers.values.rows import normalise
from ..training import budget
from ..training.results import Result
from ..training.worker import Worker
from .config import NETWORK, TaskConfig
from .fitting import fit_network, trained
from .kinds import applicable, check_settings
from .labels import errors_about_the_label, label_as_id, labels_in
from .model import EMPTY, TaskModel
from .reading import Input


def read(
    kind: type[TaskModel], frame: Frame, data: DataConfig, calendar: Calendar | None = None
) -> tuple[Panel, Input]:
    scope, labels = kind.scope(data), {}
    if scope.data.past:
        with errors_about_the_label():
            labels = labels_in([normalise(*read_frame(frame, label_as_id(data)), label_as_id(data), None)])
    panel, survey = ingest_frame(frame, scope, calendar=calendar)
    return panel, Input(survey, panel.at_each_block, labels)


def fit_frame(kind: type[TaskModel], frame: Frame, config: TaskConfig) -> TaskModel:
    kind.require(config)
    check_settings(kind, config)
    panel, data = read(kind, frame, config.data)
    model, training = kind.plan(config, data, applicable(kind, config.settings))
    members = config.members(kind.task)
    result = Result()
    if NETWORK in members:
        seconds = budget.IN_PROCESS_TASK * config.time_budget
        result = trained(
            fit_network(model, training, config.seed, Worker([lambda: panel]), {}, seconds, lambda _: None)
        )
    return replace(model, network=result.held_out).blended(training, config, members, result.final)


def apply_to_frame(model: TaskModel, frame: Frame) -> pd.DataFrame:
    """The task's main table. The frame needs no column of labels."""
    labelled = model.data.label in column_names(frame := as_frame(frame))
    reading = model.data if labelled else model.data.model_copy(update={"label": None})
    panel, data = read(type(model), frame, reading, model.calendar)
    if why := model.grid_mismatch(data.survey.calendar):
        raise InputError(f"This model does not fit the table: {why}. Train one on this table.")
    tables = model.tables(panel, data.survey, data.labels)
    model.verify(panel, tables)
    empty = model.counts(tables).get(EMPTY)
    warn_of([*data.survey.warnings, *([f"{empty:,} {EMPTY}."] if empty else [])])
    return tables[model.table].to_pandas()
