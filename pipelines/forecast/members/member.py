"""The interface of every member, whether a network or a statistical method."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from ...core.calendar import Calendar
from ...core.config import Range
from ...core.errors import InputError
from ...core.panel import Panel
from ...training.results import Curve, OnRound, Result, Weights
from ...training.worker import Worker
from ..config import ForecastConfig
from ..schema import Schema

BATCH_CELLS = 250_000  # context values per batch: large enough for the matrix units, small enough for the cache

Batch = tuple[np.ndarray, np.ndarray]  # the series of some windows, as positions in a panel, and their origins


@dataclass(frozen=True)
class PanelFacts:
    """What a member's defaults may depend on."""

    config: ForecastConfig
    calendar: Calendar
    series: int
    history: int  # steps of a typical series


@dataclass(frozen=True)
class TrainingData:
    worker: Worker
    sample: Panel
    schema: Schema
    offsets: list[int]  # how far each backtest origin lies before the origin. The first is the held-out stretch
    seed: int = 0


@dataclass(frozen=True)
class Member(ABC):
    name: str
    context_length: int  # how many steps a forecast reads
    settings: dict[str, Any] = field(default_factory=dict)  # the model's keyword arguments, defaults included
    weights: Weights = field(default_factory=dict, compare=False, repr=False)

    resumes: ClassVar[bool] = False  # whether it can go on learning from the champion's weights

    @classmethod
    @abstractmethod
    def propose(cls, name: str, chosen: dict[str, Any], facts: PanelFacts) -> "Candidate":
        """`chosen` settings, the user's or tuning's, take the place of what the facts suggest."""

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        """Refuse what the config says of this model, if it cannot be done."""
        for section, by_model in (("settings", config.settings), ("tune.space", config.tune.space)):
            if name in by_model:
                raise InputError(f"`{name}` has no settings. Remove it from `{section}`.")

    @abstractmethod
    def forecast_batches(self, panel: Panel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]: ...

    def forecast(self, panel: Panel, schema: Schema, series: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """B×H×C×Q in the targets' own units; NaN for a target with no value in its context."""
        size = max(1, BATCH_CELLS // (self.context_length * len(schema.targets)))
        batches = [(series[i : i + size], origins[i : i + size]) for i in range(0, len(series), size)]
        parts = self.forecast_batches(panel, schema, batches) if batches else ()
        return np.concatenate([np.empty((0, schema.horizon, len(schema.targets), len(schema.levels))), *parts])

    def periods(self, panel: Panel, schema: Schema) -> list[tuple[int, float]]:
        """The periods that it works by, each with its share, if it can tell."""
        return []


@dataclass(frozen=True)
class Candidate:
    """A member before it is trained. This class serves those that learn nothing; the others have a `Learner`."""

    member: Member


@dataclass(frozen=True)
class Learner(Candidate, ABC):
    steps: int
    learning_rate: float
    share: float  # of the training time, against the other learners'
    rounds: int  # of validation

    def parameters(self) -> dict[str, Any]:
        """Flat, under the names that `settings` in the config takes."""
        own = {"context_length": self.member.context_length, "learning_rate": self.learning_rate, "steps": self.steps}
        return own | self.member.settings

    @abstractmethod
    def search_space(self) -> dict[str, Range | list[Any]]: ...

    @abstractmethod
    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        """Train on the rows before the held-out stretch, validating on that stretch."""

    @abstractmethod
    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        """Go on from what was `learnt`, with the newest rows included."""
