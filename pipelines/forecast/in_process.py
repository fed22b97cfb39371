"""The same stages without Ray, for a table that fits in memory."""

import time
from collections.abc import Collection
from dataclasses import replace
from functools import partial

import pandas as pd

from ..core.calendar import Calendar
from ..core.errors import InputError, unknown, warn_of
from ..core.panel import Panel
from ..ingest.frame import ingest_frame
from ..ingest.survey import Survey
from ..readers.frame import read_frame
from ..training import budget
from ..training.results import Result, dropout_warnings, errors_of
from ..training.worker import Worker
from .adjustments.last_step import incomplete_notes
from .forecaster.editing import Changes, Claims, settle
from .forecaster.prediction import Prediction
from .forecaster.reconciliation import predict_in_one
from .forecaster.trained import TrainedForecaster
from .inputs.config import TABLES, ForecastConfig
from .inputs.edits import Edits
from .inputs.overview import check_paths, count_statuses, join_status_counts, overview_of
from .inputs.range_changes import change_panel
from .inputs.subtotals import mark_subtotals
from .learning.challenger import Challenger, select
from .learning.compared import with_compared
from .learning.pretrained import Audition, Site, absence, audition
from .learning.rolling import Origins, roll_forward
from .learning.setup import TrainingSetup, set_up_training
from .outputs.backtest_tables import backtest_tables
from .outputs.comparison import compare_backtest
from .outputs.predictor import Predictor, series_notes
from .outputs.totals import Totals, totals_tables, verified_sums, verify_adding_up


def fit_frame(
    frame: pd.DataFrame, config: ForecastConfig, champion: TrainedForecaster | None = None, as_of: str | None = None
) -> Challenger:
    """Train, backtest and weigh the members. What a night would warn of comes as Python warnings."""
    panel, survey = _read(frame, config, as_of=as_of)
    setup = set_up_training(config, survey, overview_of(panel, config, survey).sample, champion=champion)
    warn_of(setup.warnings)
    began = time.monotonic()
    heard = _audition(setup, panel) if config.pretrained else None
    left = config.time_budget - (time.monotonic() - began + heard.seconds if heard else 0)
    results = {name: Result() for name in setup.learners}
    if results:
        from .learning.fitting import fit_learners  # torch is slow to import

        seconds = budget.IN_PROCESS_FORECAST * max(left, budget.LEAST_TRAINING * config.time_budget) * setup.effort
        results = fit_learners(setup, Worker([lambda: panel]), results, seconds, lambda _: None)
    challenger = select(setup, results, panel.at_each_block, audition=heard)
    warn_of(dropout_warnings(errors_of(results) | challenger.backtest.dropouts))
    return challenger


def backtest_frame(frame: pd.DataFrame, config: ForecastConfig, origins: Origins | None) -> dict[str, pd.DataFrame]:
    """The tables that `nightcast backtest` would write."""
    raw, column_types = read_frame(frame, config.data)
    panel, survey = _read(frame, config)
    warn_of(survey.warnings)
    if origins:
        steps = origins.steps(survey, column_types, config.horizon)
        trained = fit_frame(frame, config, as_of=origins.start)
        challenger = roll_forward(trained, survey, panel.at_each_block, steps)
        warn_of(dropout_warnings(challenger.backtest.dropouts))
    else:
        challenger = with_compared(fit_frame(frame, config))
    comparisons = compare_backtest(challenger.backtest, config.data, survey, lambda _: lambda name: [raw[name]])
    return {name: table.to_pandas() for name, table in backtest_tables(survey, challenger, comparisons).items()}


def _read(
    frame: pd.DataFrame,
    config: ForecastConfig,
    calendar: Calendar | None = None,
    categorical: Collection[str] | None = None,
    as_of: str | None = None,
) -> tuple[Panel, Survey]:
    read = partial(ingest_frame, frame, as_of=as_of, calendar=calendar, categorical=categorical)
    panel, survey = read(config.scope)
    if config.data.lifecycle:
        panel, survey = change_panel(panel, survey, config, read_frame(frame, config.data)[1], read_again=read)
    return mark_subtotals(panel, config), survey


def _audition(setup: TrainingSetup, panel: Panel) -> Audition | None:
    try:
        return audition(setup, Site.here(panel), setup.config.time_budget)
    except Exception as error:
        warn_of([absence(error)])
        return None


def predict_frame(
    forecaster: TrainedForecaster, frame: pd.DataFrame, table: str = "forecast", edits: str | None = None
) -> pd.DataFrame:
    """One of the tables that a night would publish for this history, verified in the same way.

    A forecaster keeps no `edits`, as they belong to one night.
    """
    config = ForecastConfig.model_validate(forecaster.config | {"edits": edits})
    check_table(table, config)
    schema = forecaster.schema
    panel, survey = _read(frame, config, schema.calendar, schema.categorical)
    status_counts = join_status_counts([count_statuses(panel, config, survey.calendar)], config, survey)
    if why := forecaster.mismatch(config, survey):
        raise InputError(f"This forecaster does not fit the table: {why}. Train one on this table.")
    if table != "paths":
        config = config.model_copy(update={"paths": None})
    check_paths(config, survey.series, in_memory=survey.series)
    forecaster = forecaster.for_tonight(panel)
    prediction = predict_in_one(forecaster, panel, config)
    predictor = Predictor(forecaster, config, survey, ready=(panel.key, prediction))
    if edits:
        predictor = replace(predictor, changes=_changes(frame, panel, prediction, predictor))
    tables, findings = predictor.make(panel)
    predictor.verify(panel, tables)
    if table not in tables:
        totals = Totals.merge([predictor.totals(panel)])
        raw = read_frame(frame, config.data)[0]
        tables = totals_tables(totals, forecaster, config, survey, lambda name: [raw[name]])
        verify_adding_up(verified_sums(tables, totals, schema, config, survey), findings.means)

    warn_of([*survey.warnings, *status_counts.warnings(config), *incomplete_notes(forecaster.schema)])
    warn_of([*findings.warnings, *series_notes(findings, status_counts, survey)])
    repairs = ", ".join(f"{name} ({count:,})" for name, count in survey.repairs_made().items())
    if repairs:
        warn_of([f"Repairs: {repairs}."])
    return tables[table].to_pandas()


def _changes(frame: pd.DataFrame, panel: Panel, prediction: Prediction, predictor: Predictor) -> Changes | None:
    config = predictor.config
    overview = overview_of(panel, config, predictor.survey)
    edits = Edits.read(config, read_frame(frame, config.data)[1], overview, panel.at_each_block)
    if edits is None:
        return None
    warn_of(edits.warnings)
    return settle(edits, [Claims.of(edits, panel, prediction, predictor.forecaster, config)])


def check_table(table: str, config: ForecastConfig) -> None:
    if table not in TABLES:
        raise InputError(unknown("table", table, list(TABLES)))
    if key := config.key_lacking_for(table):
        raise InputError(f"There is no `{table}` table, as the forecaster was not given the key `{key}`. Add it.")
