"""The same stages without Ray, for a table that fits in memory."""

import pandas as pd

from ..core.errors import InputError, unknown, warn_of
from ..ingest.frame import ingest_frame
from ..readers.frame import read_frame
from ..training.results import Result, dropouts
from ..training.worker import Worker
from .adjustments.last_step import incomplete_notes
from .forecaster.reconciliation import predict_in_one
from .forecaster.trained import TrainedForecaster
from .inputs.config import ForecastConfig
from .inputs.overview import count_statuses, join_censuses, overview_of
from .learning.challenger import Challenger, select
from .learning.setup import set_up_training
from .outputs.predictor import Predictor, series_notes
from .outputs.totals import Totals, totals_table, verified_sums, verify_adding_up

TRAINING_SHARE = 0.9  # of the time budget


def fit_frame(frame: pd.DataFrame, config: ForecastConfig, champion: TrainedForecaster | None = None) -> Challenger:
    panel, survey = ingest_frame(frame, config.scope)
    setup = set_up_training(config, survey, overview_of(panel, config, survey).sample, champion=champion)
    results = {name: Result() for name in setup.learners}
    if results:
        from .learning.fitting import fit_learners  # torch is slow to import

        seconds = TRAINING_SHARE * config.time_budget * setup.effort
        results = fit_learners(setup, Worker([lambda: panel]), results, seconds, lambda _: None)
    warn_of(dropouts(results))
    return select(setup, results)


def predict_frame(forecaster: TrainedForecaster, frame: pd.DataFrame, table: str = "forecast") -> pd.DataFrame:
    config = ForecastConfig.model_validate(forecaster.config)
    check_table(table, config)
    panel, survey = ingest_frame(
        frame, config.scope, calendar=forecaster.schema.calendar, categorical=forecaster.schema.categorical
    )
    census = join_censuses([count_statuses(panel, config, survey.calendar)], config, survey)
    if why := forecaster.mismatch(config, survey):
        raise InputError(f"This forecaster does not fit the table: {why}. Train one on this table.")
    forecaster = forecaster.for_tonight(panel)
    warn_of(incomplete_notes(forecaster.schema))
    prediction = predict_in_one(forecaster, panel, config)
    predictor = Predictor(forecaster, config, survey, ready=(panel.key, prediction))
    tables, findings = predictor.make(panel)
    predictor.verify(panel, tables)
    repairs = ", ".join(f"{name} ({count:,})" for name, count in survey.repairs_made().items())
    warn_of([*survey.warnings, *census.warnings(config), *series_notes(findings, census, survey)])
    warn_of([f"Repairs: {repairs}."] if repairs else [])
    if table == "totals":
        totals = Totals.merge([Totals.of(panel, prediction, forecaster.schema, config)])
        raw = read_frame(frame, config.data)[0]
        tables[table] = totals_table(totals, forecaster, config, survey, lambda name: [raw[name]])
        verify_adding_up(verified_sums(tables[table], totals, forecaster.schema, config), findings.means)
    return tables[table].to_pandas()


def check_table(table: str, config: ForecastConfig) -> None:
    if table not in (tables := ["forecast", "series", "totals", "cumulative"]):
        raise InputError(unknown("table", table, tables))
    if not getattr(config, table, True):
        raise InputError(f"There is no `{table}` table, as the forecaster was not given the key `{table}`. Add it.")
