"""The interface of a member that needs training, and the windows that it trains and validates on."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...core.config import Range
from ...core.panel import Panel
from ...training.budget import LEAST_GAIN
from ...training.results import Curve, OnRound, Result, Results, Weights
from ..adjustments.normal import NormalPanel
from ..inputs.importance import Importance
from ..inputs.metrics import error_scale
from ..inputs.schema import Schema
from .member import Member

VALIDATION_WINDOWS = 1500  # counting each target
LEAST_VALIDATION_WINDOWS = 16
SCORED_STEPS = 16  # of a longer horizon, drawn for each window
SMALL_PANEL = 30_000  # windows


@dataclass(frozen=True)
class Validation:
    """Windows of the sample whose horizons lie in the held-out stretch. A learner's loss is their `sql`."""

    series: np.ndarray
    origins: np.ndarray
    steps: np.ndarray  # B×S, counted from 0
    scale: np.ndarray  # S×C, of errors


@dataclass(frozen=True)
class TrainingData:
    """One worker's view of the rows that a learner may use."""

    shards: Sequence[Callable[[], NormalPanel]]  # loaded one at a time
    sample: Callable[[], NormalPanel]  # with the held-out stretch, to validate on
    schema: Schema
    offsets: list[int]  # how far each origin of that stretch lies before the sample's own, oldest first
    scale: np.ndarray  # S×C, of the errors in the sample's real values
    seed: int
    device: str = "cpu"
    is_only_fold: bool = False
    base: Weights = field(default_factory=dict)  # what the member that this one starts from has learnt from these rows

    def validation(self) -> Validation:
        """The same for every learner and worker, so that their losses compare."""
        sample = self.sample()
        count = max(VALIDATION_WINDOWS // len(self.schema.targets), LEAST_VALIDATION_WINDOWS)
        random = np.random.default_rng(0)
        chosen = random.permutation(len(sample) * len(self.offsets))[:count]
        if self.schema.importance:
            attention = Importance.under(self.schema, sample).attention.repeat(len(self.offsets))
            chosen = random.choice(len(attention), len(chosen), p=attention / attention.sum())
        series, which = np.divmod(chosen, len(self.offsets))
        origins = sample.origin[series] - np.array(self.offsets)[which]
        return Validation(series, origins, some_steps(len(series), self.schema.horizon, random), self.scale)


@dataclass(frozen=True, kw_only=True)
class Learner(Member):
    """Its further fields say how tonight's training goes, and are not stored."""

    steps: int = field(default=0, compare=False)
    learning_rate: float = field(default=0.0, compare=False)
    share: float = field(default=1.0, compare=False)  # of the training time, against the other learners'
    rounds: int = field(default=1, compare=False)  # of validation
    optional: bool = field(default=False, compare=False)  # it is trained only if the others leave time over

    resumes: ClassVar[bool] = False  # whether it can go on learning from the champion's parameters
    shares_gradients: ClassVar[bool] = False  # whether several workers train it together. If not, one CPU task does

    @property
    def starts_from(self) -> str | None:
        """The member that must be trained before it."""
        return None

    def adds_nothing(self, results: Results) -> bool:
        """Whether its training left it no better than the member that it starts from."""
        if not self.starts_from:
            return False
        return results[self.name].gain_on(results[self.starts_from]) < LEAST_GAIN

    def training_settings(self) -> dict[str, Any]:
        return {"context_length": self.context_length, "learning_rate": self.learning_rate, "steps": self.steps}

    def all_settings(self) -> dict[str, Any]:
        """Flat, under the names that `settings` in the config takes."""
        return self.training_settings() | self.settings

    @abstractmethod
    def search_space(self) -> dict[str, Range | list[Any]]:
        """What tuning tries, by setting."""

    @abstractmethod
    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        """Train on the rows before the held-out stretch, validating on that stretch."""

    @abstractmethod
    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        """Go on from what was `learnt`, with the newest rows included."""


def some_steps(windows: int, horizon: int, random: np.random.Generator, nearness: float = 1) -> np.ndarray:
    """B×S steps that are spread over the horizon. A `nearness` above 1 favours the first ones."""
    if horizon <= SCORED_STEPS:
        return np.tile(np.arange(horizon), (windows, 1))
    shares = (random.random((windows, 1)) + np.arange(SCORED_STEPS)) / SCORED_STEPS
    return (shares**nearness * horizon).astype(np.int64)


@dataclass(frozen=True)
class OriginDraw:
    """Random origins in a panel. Series are as likely as they are important, but very short ones are less so."""

    scale: np.ndarray  # S×C, of errors
    newest: np.ndarray  # S: the last origin that has a value after it
    choices: np.ndarray  # S: how many origins
    bounds: np.ndarray  # S: the running sum of each series' chance

    @classmethod
    def of(cls, panel: Panel, schema: Schema, context_length: int) -> "OriginDraw":
        scale = error_scale(panel, schema.season)
        rows = np.clip(panel.origin - panel.start + 1, 0, panel.lengths)
        shortest_context = min(context_length, 2 * max(schema.season, schema.horizon))
        choices = rows - np.minimum(rows // 2, shortest_context)
        typical = np.median(choices[rows > 0]) if rows.any() else 0
        varies = np.isfinite(scale).any(axis=1)
        chance = np.where(varies, np.minimum(choices, typical), 0) + 1e-9  # some series must be drawn
        if schema.importance:
            chance *= Importance.under(schema, panel).attention
        return cls(scale, panel.start + rows - 2, choices, chance.cumsum())

    def take(self, count: int, recency: float, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Series and their origins. A `recency` above 1 favours the newer ones."""
        series = np.searchsorted(self.bounds, random.random(count) * self.bounds[-1])
        age = random.random(count) ** recency * self.choices[series]
        return series, self.newest[series] - age.astype(np.int64)
