"""A forecaster's tables for tonight's input, written on Ray."""

from collections.abc import Sequence
from dataclasses import replace

from ..inference.write import Written, write_tables
from .config import ForecastConfig
from .forecaster import TrainedForecaster
from .members.kinds import gains_from_gpus
from .predict import Findings, Predictor, Watch
from .reading import Input
from .sums.on_ray import write_with_totals


def write_forecast(
    config: ForecastConfig, data: Input, forecaster: TrainedForecaster, folder: str, watches: Sequence[Watch] = ()
) -> Written[Findings]:
    # Tonight's calendar has the same grid, and knows how tonight's files store times.
    forecaster = replace(forecaster, schema=replace(forecaster.schema, calendar=data.survey.calendar))
    predictor = Predictor(forecaster.for_prediction(), config, data.survey, watches)
    if config.totals:
        return write_with_totals(data.blocks, predictor, data.source, folder)
    gpus = gains_from_gpus(config, forecaster.weights)
    return write_tables(data.blocks, predictor, data.survey.series, folder, gpus=gpus)
