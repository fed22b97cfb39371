"""A member that is boosted trees, and the rows that it reads. LightGBM is imported only when it is needed."""

import os
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ....models.registry import find
from ....models.trees.features import Examples, Rows, TreeWindows, make_rows
from ...cluster.devices import loaded_once
from ...cluster.workers import threads_for
from ...core.calendar import DAY
from ...core.config import Range
from ...core.errors import InputError
from ...training import settings as checks
from ...training.results import Curve, OnRound, Result, Weights
from ..adjustments.normal import NormalPanel
from ..inputs.clock import dates_of, day_of_month, day_of_year, distinct_steps, month_length
from ..inputs.config import ForecastConfig
from ..inputs.metrics import pinball
from ..inputs.schema import Encoding, Schema
from .learner import SMALL_PANEL, Learner, OriginDraw, TrainingData, Validation
from .member import Batch, Circumstances

if TYPE_CHECKING:
    from ....models.trees.boosting import Effort

SETTINGS = {"leaves": 63, "least_leaf": 60, "feature_share": 0.5}
TRAINING = {"learning_rate": 0.1, "steps": 800}
LEAST = {"context_length": 16, "leaves": 2, "least_leaf": 1, "steps": 1}  # of the whole numbers among the settings
LONGEST_SEASON = 1500  # steps of history that may hold it one and a half times

ROWS_PER_SECOND = 4_000  # of training time, on one thread
ROWS = (20_000, 600_000)
ROWS_PER_VALUE = 5  # at most; but a tiny panel still gets LEAST_ROWS
LEAST_ROWS = 600
STEPS_PER_WINDOW = 6
VALIDATION_STEPS_PER_WINDOW = 16
CELLS_AT_ONCE = 1_000_000
MOST_SHARDS = 4  # that rows are drawn from
UNSEEN = 6  # one stretch of time in so many is kept from the trees, to show their errors
MOST_ROW_WEIGHT = 5
LEAST_REFRESH_ROUNDS = 20

# These decide a stored forecaster's features, so a change needs a new setting.
MOST_BESIDE = 12  # past covariates and targets whose newest values are features
BESIDE_STEPS = 24  # or a season, if that is longer
MOST_KNOWN = 24
BLANK_STATE = -99


class TreeMember(Learner):
    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], circumstances: Circumstances) -> Self:
        values = SETTINGS | TRAINING | {"context_length": _context(circumstances)} | chosen
        return cls(
            name,
            int(values["context_length"]),
            {key: values[key] for key in SETTINGS},
            learns_curves=_learns_curves(circumstances),
            steps=int(values["steps"]),
            learning_rate=values["learning_rate"],
            share=2.0,
        )

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        checks.refuse_unknown(config, name, [*SETTINGS, "context_length", *TRAINING])
        for key, value in config.settings.get(name, {}).items():
            if key in LEAST:
                checks.require_whole_number(config, name, key, LEAST[key])
            elif not (isinstance(value, int | float) and 0 < value <= 1):
                raise InputError(f"settings.{name}.{key} must be a number above 0 and at most 1; found {value!r}.")

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        # Cached under its trees' text, since the member itself is copied anew for each seed.
        model = loaded_once(
            self.parameters["centre.txt"], lambda: find(self.name)(_copied(self.parameters), _threads())
        )
        targets = len(schema.targets)
        for series, origins in batches:
            target = np.tile(np.arange(targets), len(series))
            steps = np.tile(np.arange(1, schema.horizon + 1), (len(target), 1))
            rows = self._rows(panel, schema, (series.repeat(targets), origins.repeat(targets)), target, steps)
            values = model.predict(rows, steps)  # B·C×H×(Q+1)
            yield values.reshape(len(series), targets, *values.shape[1:]).transpose(0, 2, 1, 3)

    def search_space(self) -> dict[str, Range | list[Any]]:
        return {
            "learning_rate": Range(low=0.02, high=0.2, log=True),
            "leaves": [15, 31, 63, 127],
            "least_leaf": [20, 60, 200],
            "feature_share": [0.3, 0.5, 0.8],
        }

    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        from ....models.trees.boosting import fit_trees

        schema = data.schema
        effort = self._effort(data, self.steps, 0.85 * seconds)  # the spread and the validation take the rest
        drawn = self._draw(data, seconds, recency=1.3)
        unseen = _unseen(drawn.when, schema.horizon)
        chosen = data.validation()
        windows = (chosen.series, chosen.origins)
        random = np.random.default_rng(0)
        held_out = self._examples(data.sample(), schema, chosen.scale, windows, random, VALIDATION_STEPS_PER_WINDOW)
        parameters, rounds, training_loss = fit_trees(
            drawn.where(~unseen), drawn.where(unseen), held_out, schema.levels, effort, self.settings
        )
        validation_loss = replace(self, parameters=parameters)._loss(data, chosen)
        curve = [(rounds, training_loss, validation_loss)]
        if on_round:
            on_round(curve, lambda: parameters)
        return parameters, curve

    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        from ....models.trees.boosting import continue_trees

        rounds = max(min(LEAST_REFRESH_ROUNDS, self.steps), learnt.best_step // 3)
        effort = self._effort(data, rounds, 0.9 * seconds)
        drawn = self._draw(data, 2 * seconds, recency=2)
        return continue_trees(learnt.held_out, drawn, effort, self.settings)

    def _effort(self, data: TrainingData, rounds: int, seconds: float) -> "Effort":
        from ....models.trees.boosting import Effort

        return Effort(rounds, self.learning_rate, time.monotonic() + seconds, _threads(), data.seed % 2**31)

    def _draw(self, data: TrainingData, seconds: float, recency: float) -> Examples:
        """As many training rows as there is time for."""
        schema = data.schema
        random = np.random.default_rng(data.seed)
        shards = random.permutation(len(data.shards))[:MOST_SHARDS]
        affordable = np.clip(seconds * ROWS_PER_SECOND * _threads(), *ROWS) / len(shards)
        parts = []
        for shard in shards:
            panel = data.shards[shard]()
            draw = OriginDraw.of(panel, schema, self.context_length)
            useful = max(ROWS_PER_VALUE * draw.choices.sum() * len(schema.targets), LEAST_ROWS)
            count = int(min(affordable, useful) / min(STEPS_PER_WINDOW, schema.horizon))
            windows = draw.take(count, recency, random)
            parts.append(self._examples(panel, schema, draw.scale, windows, random, STEPS_PER_WINDOW))
        drawn = Examples.join(parts)
        if len(drawn.when) < 2 * UNSEEN:
            raise ValueError("the history has too few values that vary")
        return drawn

    def _examples(
        self,
        panel: NormalPanel,
        schema: Schema,
        scale: np.ndarray,
        windows: Batch,
        random: np.random.Generator,
        per_window: int,
    ) -> Examples:
        """Some steps of one target of each window, weighted so that errors count as they do in the scores."""
        size = max(1, CELLS_AT_ONCE // (self.context_length * (len(schema.targets) + len(schema.known))))
        parts = []
        for first in range(0, len(windows[0]), size):
            series, origins = (each[first : first + size] for each in windows)
            target = random.integers(len(schema.targets), size=len(series))
            steps = 1 + random.random((len(series), schema.horizon)).argsort(axis=1)[:, :per_window]
            rows = self._rows(panel, schema, (series, origins), target, steps)

            each = np.arange(len(series))
            actual, factor = (values[each, :, target] for values in panel.ahead(series, origins, steps - 1))
            weight = (factor * np.minimum(rows.unit / scale[series, target, None], MOST_ROW_WEIGHT)).ravel()
            unit = np.where(rows.unit > 0, rows.unit, np.nan)
            value = ((actual - rows.base) / unit).ravel()
            zero = ((0 - rows.base) / unit).ravel()
            when = (origins[:, None] + steps - panel.origin[series, None]).ravel()

            usable = np.isfinite(value) & (weight > 0)
            parts.append(Examples(rows.features, rows.linear, steps.ravel(), value, zero, weight, when).where(usable))
        return Examples.join(parts)

    def _loss(self, data: TrainingData, chosen: Validation) -> float:
        sample = data.sample()
        schema = data.schema
        forecast = self.forecast(sample, schema, chosen.series, chosen.origins)
        quantiles = forecast[np.arange(len(forecast))[:, None], chosen.steps, :, :-1]
        actual, factor = sample.ahead(chosen.series, chosen.origins, chosen.steps)
        losses = pinball(actual=actual, forecast=quantiles, levels=np.array(schema.levels))
        return float(np.nan_to_num(losses * factor / chosen.scale[chosen.series, None]).mean())

    def _rows(self, panel: NormalPanel, schema: Schema, windows: Batch, target: np.ndarray, steps: np.ndarray) -> Rows:
        """For B windows of one `target` each, and B×K `steps`. It reads no target or past covariate after an origin."""
        series, origins = windows
        length = self.context_length
        first = origins + 1 - length
        targets = panel.gather(panel.targets, series, first, length)
        weights = panel.gather(panel.weight, series, first, length)
        covariates = panel.gather(panel.covariates, series, first, length + schema.horizon)

        recent = slice(length - min(length, max(schema.season, BESIDE_STEPS)), length)
        beside = _numbers(list(schema.past.values()), covariates[:, recent])
        if len(schema.targets) > 1:
            beside = np.concatenate([beside, targets[:, recent]], axis=-1)

        known = list(schema.known.values())[-MOST_KNOWN:]
        first_known = len(schema.past) + len(schema.known) - len(known)
        constant = np.column_stack([target, _numbers(list(schema.static.values()), panel.static[series])])
        unscaled = [*_calendar(schema, origins[:, None] + steps), *constant.T[..., None]]
        each = np.arange(len(series))
        cut = TreeWindows(
            context=targets[each, :, target],
            genuine=weights[each, :, target] > 0,
            steps=steps,
            known=_numbers(known, covariates[..., first_known:]),
            is_state=[encoding.categories is not None or encoding.takes_few for encoding in known],
            beside=beside[..., :MOST_BESIDE],
            unscaled=np.stack([np.broadcast_to(feature, steps.shape) for feature in unscaled], axis=-1),
        )
        return make_rows(cut, schema.calendar.seasons)


KIND = TreeMember


def _learns_curves(circumstances: Circumstances) -> bool:
    """So that the blend survives a wrong curve; but only from rows enough, and beside a member that is given them."""
    config = circumstances.config
    return bool(config.data.future) and len(config.models) > 1 and circumstances.values >= SMALL_PANEL


def _context(circumstances: Circumstances) -> int:
    """Sixteen short seasons, two of the main one, and the longest that the history repeats, with steps to spare."""
    seasons = circumstances.calendar.seasons
    # A long season that few windows have seen would only tell the trees which windows are the newest.
    repeated = [season for season in seasons if 1.5 * season <= min(circumstances.history, LONGEST_SEASON)]
    wanted = max(96, min(16 * seasons[0], 400), max(repeated, default=0) + 36, 2 * seasons[0] + 16)
    return max(LEAST["context_length"], min(wanted, circumstances.history))


def _unseen(when: np.ndarray, horizon: int) -> np.ndarray:
    """Which rows are kept from the trees: whole stretches of time, unless that would take too few or too many."""
    stretch = int(np.clip(np.ptp(when) // (5 * UNSEEN), 1, horizon))
    unseen = (when.max() - when) // stretch % UNSEEN == UNSEEN // 2
    if 0.02 < unseen.mean() < 0.5:
        return unseen
    return np.arange(len(when)) % UNSEEN == 0


def _numbers(encodings: list[Encoding], values: np.ndarray) -> np.ndarray:
    """A category as its place among the known ones, and an amount standardised. A blank state is a state too."""
    numbers = np.empty((*values.shape[:-1], len(encodings)))
    for place, encoding in enumerate(encodings):
        column = values[..., place]
        if encoding.categories is None:
            scaled = (column - encoding.mean) / encoding.deviation
            numbers[..., place] = np.nan_to_num(scaled, nan=BLANK_STATE) if encoding.takes_few else scaled
        else:
            categories = np.array([*encoding.categories, np.inf])
            found = np.searchsorted(categories, column).clip(max=len(categories) - 1)
            numbers[..., place] = np.where(categories[found] == column, found, -1)
    return numbers


def _calendar(schema: Schema, steps: np.ndarray) -> list[np.ndarray]:
    """The calendar as plain numbers."""
    calendar = schema.local_calendar
    span, places = distinct_steps(steps)
    features = [calendar.phase(cycle, span) for cycle in schema.cycles if cycle in ("hour", "day", "week")]
    if "month" in schema.cycles or schema.has_a_year:
        dates = dates_of(calendar, span)
        if calendar.duration < 28 * DAY:
            features += [day_of_month(dates), month_length(dates) - day_of_month(dates)]
        if schema.has_a_year:
            features.append(day_of_year(dates))
    return [feature[places] for feature in features]


def _copied(parameters: Weights) -> Weights:
    """A cached model must not keep alive the array that it is cached under."""
    return {name: array.copy() for name, array in parameters.items()}


def _threads() -> int:
    """Ray sets the variable to the CPUs that it has given this process."""
    given = os.environ.get("OMP_NUM_THREADS", "")
    return threads_for(int(given) if given.isdigit() else os.cpu_count() or 1)
