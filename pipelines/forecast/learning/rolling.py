"""A backtest from origins that the user names, by a forecaster that has learnt nothing from after the first."""

from dataclasses import dataclass, replace

import numpy as np

from ...core.errors import InputError
from ...core.panel import AtEachBlock, Panel
from ...ingest.grid_spec import step_until
from ...ingest.sample import Sampler, join_samples
from ...ingest.survey import Survey
from ...readers.values.column_types import ColumnTypes
from ...readers.values.rows import parse_as_of
from ..adjustments.last_step import without_incomplete
from ..adjustments.stockouts import with_demand
from ..forecaster.reconciliation import predict_in_one
from ..forecaster.trained import FORECASTER, TrainedForecaster, history_read
from ..inputs.config import ForecastConfig
from .backtest import Backtest, Replay, Runner, in_this_process, run_backtest
from .challenger import Challenger, scorecard_of
from .compared import with_compared
from .sums import score_sums

MOST_POINTS = 2_000_000  # of all origins together. A larger panel is tested on a sample of its series
MOST_CELLS = 20_000_000  # of that sample's history


@dataclass(frozen=True)
class Origins:
    """As the user wrote them."""

    start: str
    end: str | None = None  # by default, the last origin whose whole horizon has happened
    every: int | None = None  # steps; by default, a horizon

    @classmethod
    def of(cls, start: object, end: object, every: int | None) -> "Origins | None":
        """None leaves the origins to the training's own backtest."""
        if every is not None and not (isinstance(every, int) and every > 0):
            raise InputError(f"The origins cannot be {every} steps apart. Give a whole number from 1.")
        if start is None and (end is not None or every is not None):
            raise InputError("The backtest needs its first origin too. Give it with --from, or `start` in Python.")
        return None if start is None else cls(str(start), None if end is None else str(end), every)

    def steps(self, survey: Survey, column_types: ColumnTypes, horizon: int) -> range:
        """Only those after which the data goes on."""

        def step_of(text: str, option: str) -> int:
            try:
                instant = parse_as_of(text, column_types)
            except InputError as error:
                raise InputError(str(error).replace("--as-of", option)) from None
            assert instant is not None
            return step_until(instant, survey.calendar)

        first = step_of(self.start, "--from")
        last = step_of(self.end, "--to") if self.end else max(first, survey.origin - horizon)
        if not survey.first < first < survey.origin:
            raise InputError(
                f"The backtest cannot start at {self.start}, as the data runs from "
                f"{survey.calendar.label(survey.first)} to {survey.origin_label}. Give a time between the two."
            )
        if last < first:
            raise InputError(f"The backtest would end at {self.end}, before it starts at {self.start}. Swap the two.")
        return range(first, min(last, survey.origin - 1) + 1, self.every or horizon)


def roll_forward(
    trained: Challenger, survey: Survey, at_each_block: AtEachBlock, origins: range, run: Runner = in_this_process
) -> Challenger:
    """The challenger of the first origin, with a backtest on the whole input in place of the one that chose it."""
    config = trained.setup.config
    forecaster = trained.forecaster
    if why := forecaster.mismatch(config, survey):
        raise InputError(f"What was learnt up to the first origin does not fit the later rows: {why}. Start later.")
    schema = replace(forecaster.schema, calendar=survey.calendar, incomplete={})
    forecaster = replace(forecaster, schema=schema)
    sample = _sample(forecaster, config, survey, at_each_block, origins)
    offsets = [survey.origin - origin for origin in origins]
    replay = Replay(forecaster.members, forecaster.effects, forecaster.peers, sample, schema, config, offsets)
    backtest = run_backtest(replay, run)
    if not len(backtest.actual):
        raise InputError("No value follows any of these origins within the horizon. Choose other origins.")
    published = _as_nights(backtest, forecaster, config)
    backtest = replace(backtest, forecasts=backtest.forecasts | {FORECASTER: published})
    backtests = dict.fromkeys(backtest.forecasts, backtest)
    sums = replace(forecaster.sums, scores=score_sums(backtest, config, forecaster.sums))
    scored = replace(forecaster, scorecard=scorecard_of(backtests), sums=sums)
    return with_compared(replace(trained, forecaster=scored, backtest=backtest, backtests=backtests, blended=published))


def _sample(
    forecaster: TrainedForecaster, config: ForecastConfig, survey: Survey, at_each_block: AtEachBlock, origins: range
) -> Panel:
    """With all that the members read before the first origin. The origins are dates, so all series get one origin."""
    read = max(forecaster.history, history_read(forecaster.schema, forecaster.effects, forecaster.members.values()))
    history = survey.origin - max(origins[0] - read, survey.first) + 1
    size = min(
        MOST_POINTS // (len(origins) * config.horizon * len(config.data.targets)),
        MOST_CELLS // (history * len(config.data.values)),
    )
    sampler = Sampler.of(size, survey.series, history, config.seed)
    parts = at_each_block(lambda block: sampler.draw(replace(block, origin=np.full(len(block), survey.origin))))
    sample = join_samples(parts)
    return without_incomplete(with_demand(sample, forecaster.schema), forecaster.for_tonight(sample).schema)


def _as_nights(backtest: Backtest, forecaster: TrainedForecaster, config: ForecastConfig) -> np.ndarray:
    """P×(Q+1): what a night that only predicts would have published from each origin."""
    values = np.empty((len(backtest.actual), len(forecaster.schema.levels) + 1))
    offsets = backtest.offset
    for offset in np.unique(offsets).tolist():
        panel = backtest.sample.rewind(offset, len(forecaster.schema.past)).tail(forecaster.history)
        prediction = predict_in_one(forecaster.for_tonight(panel), panel, config)
        own = offsets == offset
        values[own] = prediction.values[backtest.series[own], backtest.step[own] - 1, backtest.target[own]]
    return values
