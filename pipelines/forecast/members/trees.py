"""A member that is boosted trees. LightGBM is imported only when they are trained or run."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ....models.registry import find
from ...cluster import threads_for
from ...core.config import Range
from ...core.errors import InputError, unknown
from ...training.results import Curve, OnRound, Result, Weights
from ..adjustments.normal import NormalPanel
from ..config import ForecastConfig
from ..metrics import pinball
from ..schema import Schema
from .drawing import OriginDraw, validation_windows
from .member import Batch, Candidate, Learner, Member, PanelFacts, TrainingData
from .tree_windows import tree_rows

if TYPE_CHECKING:
    from ....models.trees.boosting import Effort, Examples

SETTINGS = {"leaves": 63, "least_leaf": 60, "feature_share": 0.5}
TRAINING = {"context_length": 400, "learning_rate": 0.1, "steps": 800}
ROWS_PER_SECOND = 4_000  # of training time, on one thread
ROWS = (20_000, 600_000)
STEPS_PER_WINDOW = 6
CELLS_AT_ONCE = 1_000_000
MOST_SHARDS = 4  # that rows are drawn from
UNSEEN = 6  # one stretch of time in so many is kept from the trees, to show their errors


class TreeMember(Member):
    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], facts: PanelFacts) -> Candidate:
        seasons = facts.calendar.seasons
        # A long season that few windows have seen would only tell the trees which windows are the newest.
        longest = max(season for season in (0, *seasons) if 1.5 * season <= min(facts.history, 1500))
        wanted = max(96, min(16 * seasons[0], 400), longest + 36, 2 * seasons[0] + 16)
        values = SETTINGS | TRAINING | {"context_length": max(16, min(wanted, facts.history))} | chosen
        member = cls(name, int(values["context_length"]), {key: values[key] for key in SETTINGS})
        return TreeLearner(member, int(values["steps"]), values["learning_rate"], share=2.0, rounds=1)

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        known = SETTINGS | TRAINING
        for section, by_model in (("settings", config.settings), ("tune.space", config.tune.space)):
            for key in by_model.get(name, {}).keys() - known.keys():
                raise InputError(f"In {section}.{name}: {unknown('setting', key, list(known))}")
        for key, value in config.settings.get(name, {}).items():
            least = {"context_length": 16, "leaves": 2}.get(key, 1)
            if isinstance(known[key], int) and not (isinstance(value, int) and value >= least):
                raise InputError(f"settings.{name}.{key} must be a whole number from {least}; found {value!r}.")
            if isinstance(known[key], float) and not (isinstance(value, int | float) and 0 < value <= 1):
                raise InputError(f"settings.{name}.{key} must be a number above 0 and at most 1; found {value!r}.")

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        model, channels = find(self.name)(self.weights, _threads()), len(schema.targets)
        for series, origins in batches:
            steps = np.tile(np.arange(1, schema.horizon + 1), (len(series) * channels, 1))
            windows = series.repeat(channels), origins.repeat(channels), np.tile(np.arange(channels), len(series))
            values = model.predict(tree_rows(panel, schema, self.context_length, *windows, steps), steps)
            yield values.reshape(len(series), channels, *values.shape[1:]).transpose(0, 2, 1, 3)


@dataclass(frozen=True)
class TreeLearner(Learner):
    def search_space(self) -> dict[str, Range | list[Any]]:
        return {
            "learning_rate": Range(low=0.02, high=0.2, log=True),
            "leaves": [15, 31, 63, 127],
            "least_leaf": [20, 60, 200],
            "feature_share": [0.3, 0.5, 0.8],
        }

    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        from ....models.trees.boosting import fit_trees

        effort, schema = self._effort(data, self.steps, 0.85 * seconds), data.schema
        drawn, when = self._draw(data, seconds, recency=1.3)
        stretch = int(np.clip(np.ptp(when) // (5 * UNSEEN), 1, schema.horizon))
        unseen = (when.max() - when) // stretch % UNSEEN == UNSEEN // 2
        unseen = unseen if 0.02 < unseen.mean() < 0.5 else np.arange(len(when)) % UNSEEN == 0
        series, origins, scale = validation_windows(data)
        validation, _ = self._examples(data.sample(), schema, scale, series, origins, np.random.default_rng(0), 16)
        weights, rounds, training_loss = fit_trees(
            drawn.where(~unseen), drawn.where(unseen), validation, schema.levels, effort, self.member.settings
        )
        curve = [(rounds, training_loss, self._loss(weights, data, series, origins, scale))]
        if on_round:
            on_round(curve, lambda: weights)
        return weights, curve

    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        from ....models.trees.boosting import continue_trees

        effort = self._effort(data, max(min(20, self.steps), learnt.best_step // 3), 0.9 * seconds)
        drawn, _ = self._draw(data, 2 * seconds, recency=2)
        return continue_trees(learnt.held_out, drawn, effort, self.member.settings)

    def _effort(self, data: TrainingData, rounds: int, seconds: float) -> "Effort":
        from ....models.trees.boosting import Effort

        return Effort(rounds, self.learning_rate, time.monotonic() + seconds, _threads(), data.seed % 2**31)

    def _draw(self, data: TrainingData, seconds: float, recency: float) -> "tuple[Examples, np.ndarray]":
        """Training rows, as many as there is time for but at most five per value, and the step that each predicts."""
        from ....models.trees.boosting import Examples

        random, parts = np.random.default_rng(data.seed), []
        shards = random.permutation(len(data.shards))[:MOST_SHARDS]
        for panel in (data.shards[shard]() for shard in shards):
            draw = OriginDraw.of(panel, data.schema, self.member.context_length)
            affordable = np.clip(seconds * ROWS_PER_SECOND * _threads(), *ROWS) / len(shards)
            rows = min(affordable, max(5 * draw.choices.sum() * len(data.schema.targets), 600))
            windows = draw.take(int(rows / min(STEPS_PER_WINDOW, data.schema.horizon)), recency, random)
            parts.append(self._examples(panel, data.schema, draw.scale, *windows, random, STEPS_PER_WINDOW))
        drawn, when = Examples.join([each for each, _ in parts]), np.concatenate([when for _, when in parts])
        if len(when) < 2 * UNSEEN:
            raise ValueError("the history has too few values that vary")
        return drawn, when

    def _examples(
        self,
        panel: NormalPanel,
        schema: Schema,
        scale: np.ndarray,
        all_series: np.ndarray,
        all_origins: np.ndarray,
        random: np.random.Generator,
        per_window: int,
    ) -> "tuple[Examples, np.ndarray]":
        """Some steps of one target of each window, weighted so that errors count as they do in the scores."""
        from ....models.trees.boosting import Examples

        length, horizon, parts, times = self.member.context_length, schema.horizon, [], []
        size = max(1, CELLS_AT_ONCE // (length * (len(schema.targets) + len(schema.known))))
        for first in range(0, len(all_series), size):
            series, origins = all_series[first : first + size], all_origins[first : first + size]
            target = random.integers(len(schema.targets), size=len(series))
            steps = 1 + random.random((len(series), horizon)).argsort(axis=1)[:, :per_window]
            rows = tree_rows(panel, schema, length, series, origins, target, steps)
            actual, factor = (
                panel.gather(each, series, origins + 1, horizon)[
                    np.arange(len(series))[:, None], steps - 1, target[:, None]
                ]
                for each in (panel.targets, panel.weight)
            )
            weight = (factor * np.minimum(rows.unit / scale[series, target, None], 5)).ravel()
            unit = np.where(rows.unit > 0, rows.unit, np.nan)
            value, zero = (((each - rows.base) / unit).ravel() for each in (actual, 0))
            usable = np.isfinite(value) & (weight > 0)
            parts.append(Examples(rows.features, rows.linear, steps.ravel(), value, zero, weight).where(usable))
            times.append((origins[:, None] + steps - panel.origin[series, None]).ravel()[usable])
        return Examples.join(parts), np.concatenate(times)

    def _loss(
        self, weights: Weights, data: TrainingData, series: np.ndarray, origins: np.ndarray, scale: np.ndarray
    ) -> float:
        """The networks' validation loss."""
        sample, schema = data.sample(), data.schema
        forecast = replace(self.member, weights=weights).forecast(sample, schema, series, origins)[..., :-1]
        actual, factor = (
            sample.gather(each, series, origins + 1, schema.horizon) for each in (sample.targets, sample.weight)
        )
        losses = pinball(actual=actual, forecast=forecast, levels=np.array(schema.levels))
        return float(np.nan_to_num(losses * factor / scale[series, None]).mean())


def _threads() -> int:
    """Ray sets the variable to the CPUs that it has given this process."""
    given = os.environ.get("OMP_NUM_THREADS", "")
    return threads_for(int(given) if given.isdigit() else os.cpu_count() or 1)
