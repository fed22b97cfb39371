"""The interface of every member, whether a network, boosted trees or a statistical method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ....models.registry import MODELS
from ....models.statistical.intermittent import RATE_STEPS, mean_of_quantiles
from ...cluster import WorkerPlan
from ...core.calendar import Calendar
from ...core.config import Range
from ...core.errors import InputError
from ...training.results import Curve, OnRound, Result, Weights
from ...training.sizing import LAPTOP
from ..adjustments.normal import NormalPanel
from ..config import ForecastConfig
from ..schema import Schema

BATCH_CELLS = 250_000  # context values per batch: large enough for the matrix units, small enough for the cache
TIME_FOR_ALL = 200  # the budget's seconds times the CPUs

Batch = tuple[np.ndarray, np.ndarray]  # the series of some windows, as positions in a panel, and their origins


@dataclass(frozen=True)
class PanelFacts:
    """What a member's defaults may depend on."""

    config: ForecastConfig
    calendar: Calendar
    series: int
    history: int  # steps of a typical series
    plan: WorkerPlan = LAPTOP

    @property
    def is_hurried(self) -> bool:
        """Whether the user has left the choice of models to us, with too little time to train them all well."""
        cpu_seconds = self.plan.workers * self.plan.cpus_per_worker * self.config.time_budget
        return self.config.models == list(MODELS) and not self.plan.use_gpu and cpu_seconds < TIME_FOR_ALL


@dataclass(frozen=True)
class TrainingData:
    """One worker's view of the rows that a learner may use."""

    shards: Sequence[Callable[[], NormalPanel]]  # loaded one at a time
    sample: Callable[[], NormalPanel]  # with the held-out stretch, to validate on
    schema: Schema
    offsets: list[int]  # how far each origin of that stretch lies before the sample's own, oldest first
    seed: int
    device: str = "cpu"


@dataclass(frozen=True)
class Member(ABC):
    name: str
    context_length: int  # how many steps a forecast reads
    settings: dict[str, Any] = field(default_factory=dict)  # the model's keyword arguments, defaults included
    weights: Weights = field(default_factory=dict, compare=False, repr=False)
    other_seeds: list[Weights] = field(default_factory=list, compare=False, repr=False)  # their forecasts are averaged

    resumes: ClassVar[bool] = False  # whether it can go on learning from the champion's weights
    learns: ClassVar[bool] = True  # whether it needs training
    uses_gpus: ClassVar[bool] = False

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
    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        """B×H×C×Q quantiles for each batch; or B×H×C×(Q+1) from a model that knows its mean too."""

    def forecast(self, panel: NormalPanel, schema: Schema, series: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """B×H×C×(Q+1), the mean last, in the targets' own units. NaN for a target with no value in its context."""
        size, levels = max(1, BATCH_CELLS // (self.context_length * len(schema.targets))), len(schema.levels)
        batches = [(series[i : i + size], origins[i : i + size]) for i in range(0, len(series), size)]
        total = np.zeros((len(series), schema.horizon, len(schema.targets), levels + 1))
        for weights in [self.weights, *self.other_seeds] if batches else ():
            parts = replace(self, weights=weights).forecast_batches(panel, schema, batches)
            for number, part in enumerate(parts):
                part = part if part.shape[-1] > levels else _with_mean(part, panel, schema, *batches[number])
                total[number * size : (number + 1) * size] += part
        return total / (1 + len(self.other_seeds)) if self.other_seeds else total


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
    optional: bool = field(default=False, kw_only=True)  # it is trained only if the others leave time over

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


def _with_mean(
    quantiles: np.ndarray, panel: NormalPanel, schema: Schema, series: np.ndarray, origins: np.ndarray
) -> np.ndarray:
    length = int(np.clip((origins - panel.start[series]).max() + 1, 2, RATE_STEPS))
    context = panel.gather(panel.targets, series, origins + 1 - length, length)
    means = [
        mean_of_quantiles(quantiles[:, :, target], schema.levels, context[..., target], schema.season)
        for target in range(len(schema.targets))
    ]
    return np.concatenate([quantiles, np.stack(means, axis=-1)[..., None]], axis=-1)
