"""Runs that publish no forecast: `tune` and `backtest`."""

from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from ..core import storage
from ..core.credentials import redact
from ..core.run import Run
from ..core.words import counted
from ..inference.gpus import GpuPool
from ..ingest.stage import map_panels
from ..lifecycle.session import log_run, session
from ..publish import REPORT
from ..readers.source import Source
from ..tracking.tracker import Tracker
from ..training.results import dropout_warnings
from ..training.searches import Search
from .inputs.config import ForecastConfig
from .inputs.reading import Input, read_input
from .learning.challenger import Challenger
from .learning.retrain import on_ray, search_settings, train_challenger
from .learning.rolling import Origins, roll_forward
from .outputs.backtest_tables import backtest_tables
from .outputs.comparison import Comparison, compare_backtest
from .outputs.outcome import log_challenger, log_comparisons, networks_of
from .outputs.report import render_backtest


@dataclass(frozen=True)
class WrittenBacktest:
    challenger: Challenger
    comparisons: list[Comparison]
    folder: str


def run_search(run: Run[ForecastConfig], source: Source) -> Search:
    with session(run, "tune") as tracker:
        data = read_input(run, source)
        search = search_settings(run, tracker, data)
        log_run(tracker, run, "tune", source, data.survey)
    return search


def write_backtest(run: Run[ForecastConfig], source: Source, origins: Origins | None = None) -> WrittenBacktest:
    """Train afresh, and write every model's backtest forecasts and scores, with a report."""
    config = run.config.model_copy(update={"edits": None})  # they are about the future
    run = replace(run, config=config)
    folder = storage.join(config.output, "backtests", run.id)
    with session(run, "backtest") as tracker, closing(GpuPool(run)) as gpus:
        data = read_input(run, source)
        for warning in replace(data.status_counts, placeless=[]).warnings(config):
            run.warnings.remove(redact(warning))  # a backtest needs no plan for after the data's end
        challenger = _from_origins(run, tracker, gpus, data, origins) if origins else _train(run, tracker, gpus, data)
        comparisons = compare_backtest(challenger.backtest, config.data, data.survey, source.column_values)
        for name, table in backtest_tables(data.survey, challenger, comparisons).items():
            storage.write_parquet(storage.join(folder, f"{name}.parquet"), table)
        log_run(tracker, run, "backtest", source, data.survey)
        log_challenger(tracker, challenger, networks_of(challenger))
        log_comparisons(tracker, comparisons)
        with run.despite("The report could not be written"):
            page = render_backtest(run, data.survey, challenger, comparisons, is_chosen_on_them=origins is None)
            storage.write_bytes(storage.join(folder, REPORT), page.encode())
            tracker.log_text(REPORT, page)
    return WrittenBacktest(challenger, comparisons, folder)


def _train(run: Run[ForecastConfig], tracker: Tracker, gpus: GpuPool, data: Input) -> Challenger:
    challenger = train_challenger(run, tracker, gpus, data, champion=None)
    assert challenger  # there is no champion to stand in
    return challenger


def _from_origins(
    run: Run[ForecastConfig], tracker: Tracker, gpus: GpuPool, data: Input, origins: Origins
) -> Challenger:
    """The training is a backfill's as of the first origin, so no later value is even read for it."""
    steps = origins.steps(data.survey, data.source.column_types, run.config.horizon)
    then = replace(run, as_of=origins.start)
    trained = _train(then, tracker, gpus, read_input(then, data.source))
    tracker.log(parameters={"backtest": {"from": origins.start, "to": origins.end, "every": steps.step}})
    with run.stage("backtest", f"Forecasting from {counted(len(steps), 'origin')}"):
        at_each_block = partial(map_panels, data.blocks)
        challenger = roll_forward(trained, data.survey, at_each_block, steps, partial(on_ray, gpus))
    run.degrade(*dropout_warnings(challenger.backtest.dropouts))
    return challenger
