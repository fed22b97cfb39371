"""What the four tasks have in common: TimesNet, a cheap rival, their blend, and its stored form."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import torch

from ...models.networks.timesnet_heads import Classifier, Rebuilder
from ...models.tasks.series import WindowMap
from ..core.calendar import Calendar
from ..core.data_config import DataConfig, Scope
from ..core.errors import InputError
from ..core.panel import Panel
from ..inference.tables import Tables
from ..ingest.survey import Survey
from ..report.charts import Chart
from ..tracking.model_files import ModelFormat
from ..training.fitting import load_weights
from ..training.results import Weights
from ..training.settings import without_training_keys
from ..training.worker import sparing_threads
from .config import NETWORK, RIVALS, TaskConfig
from .labels import Labels
from .reading import Input

FORMAT = ModelFormat("model", "task.json", version=2, remedy="Run the command again with training.")
BLEND = "blend"  # its name among the members' scores
EMPTY = "results left empty for want of any observed value"

Arrays = tuple[np.ndarray, ...]
Scores = dict[str, float]


@dataclass(frozen=True)
class TrainingData:
    """What a model learns from, besides the blocks of the panel."""

    sample: Panel
    held_out: np.ndarray  # keys of the series that TimesNet does not see at first
    held_out_share: float = 0.0  # or the newest share of every series

    def split(self, panel: Panel) -> np.ndarray:
        """How many of each series' first steps are not held out."""
        return np.where(
            np.isin(panel.key, self.held_out), 0, panel.lengths - (self.held_out_share * panel.lengths).astype(int)
        )


@dataclass(frozen=True, eq=False)
class TaskModel(ABC):
    """A task's model. `plan` makes it from the data, training gives it a `network`, and `blended` completes it."""

    task: ClassVar[str]
    table: ClassVar[str]  # its main one
    columns: ClassVar[str]  # a regular expression for the names of its own output columns
    head: ClassVar[type[Rebuilder | Classifier]] = Rebuilder
    head_settings: ClassVar[dict[str, Any]] = {}  # where the task departs from the head's defaults
    to_last_row: ClassVar[bool] = False  # whether a series ends at its last row, and not at its last value
    needs_ids: ClassVar[bool] = False
    shown_series: ClassVar[int] = 48  # from which the report draws its charts
    step_seconds: ClassVar[float]  # of one CPU, to apply it to one step of a series and write the result
    judged_by: ClassVar[str]  # what its scores mean, for the report

    data: DataConfig
    calendar: Calendar
    trained_through: int  # the newest step it has learnt from
    settings: dict[str, Any]  # TimesNet's, with TRAINING_KEYS
    facts: dict[str, Any] = field(default_factory=dict)  # what it has learnt that JSON can hold, such as a threshold
    arrays: Weights = field(default_factory=dict)  # arrays that it has learnt, such as the clusters' centres
    network: Weights = field(default_factory=dict)  # TimesNet's weights
    weights: dict[str, float] = field(default_factory=dict)  # of the members in the blend
    scores: dict[str, Scores] = field(default_factory=dict)  # on held-out data, of each member and of BLEND

    @classmethod
    def scope(cls, data: DataConfig) -> Scope:
        targets_only = data.model_copy(update={role: [] for role in ("past", "future", "static", "categorical")})
        return Scope(targets_only.without_carried(), reserved=cls.columns, to_last_row=cls.to_last_row)

    @classmethod
    def require(cls, config: TaskConfig) -> None:
        """Refuse a config that lacks what training needs."""
        if cls.needs_ids and not config.data.id:
            raise InputError(f"`{cls.task}` sorts many series. Set `data.id` to the column that tells them apart.")

    @classmethod
    @abstractmethod
    def plan(cls, config: TaskConfig, data: Input, chosen: dict[str, Any]) -> tuple[Self, TrainingData]:
        """An untrained model that suits the data. `chosen` settings take the place of those that the data suggests."""

    @abstractmethod
    def examples(self, panel: Panel, random: np.random.Generator) -> Iterator[Arrays]:
        """Batches for TimesNet to learn from, without end; or none, if these series have nothing to teach."""

    @abstractmethod
    def blended(self, training: TrainingData, config: TaskConfig, members: list[str], final: Weights) -> Self:
        """The finished model. `self.network` has not seen the held-out data and is judged; `final` then replaces it."""

    @abstractmethod
    def tables(self, panel: Panel, survey: Survey, labels: Labels) -> Tables:
        """The task's tables for these series."""

    @abstractmethod
    def verify(self, panel: Panel, tables: Tables) -> None:
        """Raise `Unverified` unless the tables are right."""

    @abstractmethod
    def counts(self, tables: Tables) -> dict[str, int]:
        """What the tables hold, as counts by their description."""

    @abstractmethod
    def charts(self, sample: Panel) -> list[Chart]:
        """The pictures of its report."""

    def mismatch(self, config: TaskConfig) -> str | None:
        """Why it is not the model that this config asks for, if it is not."""
        if self.data.targets != config.data.targets:
            return f"it was trained with data.targets {self.data.targets}, and the config has {config.data.targets}"
        return None

    def grid_mismatch(self, calendar: Calendar) -> str | None:
        if self.calendar.same_grid(calendar):
            return None
        return f"it was trained on another time grid ({self.calendar.frequency}; the data has {calendar.frequency})"

    @classmethod
    def untrained(cls, config: TaskConfig, data: Input, **settings: Any) -> Self:
        """An untrained model with the task's usual settings, but for those given."""
        usual = cls.head.defaults | cls.head_settings | {"learning_rate": cls.head.learning_rate, "batch_size": 32}
        return cls(config.data.without_source(), data.survey.calendar, data.survey.origin, usual | settings)

    @property
    def length(self) -> int:
        return self.settings["context_length"]

    @property
    def rival(self) -> str:
        return RIVALS[self.task]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The head's first arguments."""
        return self.length, len(self.data.targets)

    def build(self) -> Rebuilder | Classifier:
        """With the network's weights, if it has any yet."""
        module = self.head(*self.sizes, **without_training_keys(self.settings))
        load_weights(module, self.network)
        return module

    def runner(self, method: str = "forward") -> WindowMap:
        """One of the network's methods as a function of arrays."""
        call = getattr(self.build().eval(), method)

        def run(windows: np.ndarray) -> np.ndarray:
            with torch.inference_mode(), sparing_threads():
                return call(torch.from_numpy(windows)).numpy()

        return run

    def with_best_blend(
        self, members: list[str], score: Callable[[dict[str, float]], Scores], *, sign: int, parts: int
    ) -> Self:
        """With the best blend, of those whose weights are multiples of 1/`parts`.

        The first of the scores decides: the least wins if `sign` is 1, and the greatest if it is −1.
        """
        blends = [{name: 1.0} for name in members]  # the rival is first and wins a tie, since it costs less
        if len(members) > 1:
            blends += [{self.rival: (parts - part) / parts, NETWORK: part / parts} for part in range(1, parts)]
        scores = [score(weights) for weights in blends]
        best = int(np.argmin([sign * next(iter(each.values()), 0) for each in scores]))
        return replace(
            self, weights=blends[best], scores=dict(zip(members, scores, strict=False)) | {BLEND: scores[best]}
        )

    def save(self, folder: str | Path) -> None:
        described = {"task": self.task, "calendar": asdict(self.calendar)}
        described["data"] = self.data.model_dump(mode="json", exclude_defaults=True)
        described |= {key: getattr(self, key) for key in ("trained_through", "settings", "facts", "weights", "scores")}
        FORMAT.write(folder, described, {"arrays": self.arrays, "network": self.network})


def load_model(kinds: dict[str, type[TaskModel]], folder: str | Path) -> TaskModel:
    version, stored, group = FORMAT.read(folder)
    if version == 1:  # defaults are not stored, and rows that share a time were averaged by default
        stored["data"].setdefault("duplicates", "mean")
    stored |= {"data": DataConfig(**stored["data"]), "calendar": Calendar(**stored["calendar"])}
    stored |= {"arrays": group("arrays"), "network": group("network")}
    return kinds[stored.pop("task")](**stored)


def weighted_sum(results: dict[str, np.ndarray], weights: dict[str, float]) -> np.ndarray:
    return np.sum([weight * results[name] for name, weight in weights.items()], 0)


def steps_for(size: float, effort: float) -> int:
    """Training steps: `effort` times the root of the data's size, since more data soon repeats itself."""
    return int(np.clip(effort * size**0.5, 200, 20_000))


def hold_out(sample: Panel) -> TrainingData:
    """Hold out every seventh series or, if there are only a few, the newest seventh of each."""
    return TrainingData(sample, sample.key[::7]) if len(sample) >= 21 else TrainingData(sample, sample.key[:0], 1 / 7)
