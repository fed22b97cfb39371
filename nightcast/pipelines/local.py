"""The same stages without Ray, for a table that fits in memory."""

import pandas as pd

from nightcast.pipelines.config import Config
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.forecasting.forecaster import Forecaster
from nightcast.pipelines.forecasting.tables import forecast_table, series_table, verify
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.sample import sample_of
from nightcast.pipelines.selection.challenger import Challenger, select
from nightcast.pipelines.training.results import Result
from nightcast.pipelines.training.syllabus import plan_syllabus

TRAINING_SHARE = 0.9  # of the time budget


def fit_frame(frame: pd.DataFrame, config: Config, champion: Forecaster | None = None) -> Challenger:
    panel, survey = ingest_frame(frame, config)
    syllabus = plan_syllabus(config, survey, sample_of(panel, config, len(panel)), champion=champion)
    results: dict[str, Result] = {}
    if syllabus.courses:
        from nightcast.pipelines.training.fitting import Trainer  # torch is slow to import

        trainer = Trainer([lambda: panel], syllabus.sample, syllabus.schema, syllabus.offsets, config.seed)
        trainer.fit_all(syllabus.courses, TRAINING_SHARE * config.time_budget * syllabus.effort, results, lambda: None)
    return select(syllabus, results)


def predict_frame(forecaster: Forecaster, frame: pd.DataFrame) -> pd.DataFrame:
    config = Config.model_validate(forecaster.config)
    panel, survey = ingest_frame(frame, config, calendar=forecaster.schema.calendar)
    if why := forecaster.schema.mismatch(config, survey):
        raise InputError(f"This forecaster does not fit the table: {why}. Train one on this table.")
    prediction = forecaster.predict(panel, config)
    table = forecast_table(panel, prediction, forecaster, survey)
    verify(table, series_table(panel, prediction, forecaster.schema), list(panel.ids), forecaster.schema)
    return table.to_pandas()
