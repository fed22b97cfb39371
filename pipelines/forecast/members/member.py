"""The interface of every member, whether a network, boosted trees or a statistical method.

A member declares its input (`reads_raw_history`, `learns_curves`), its `reach`, the series that it `covers` and its
`cost` on a device. Its line in the registry says whether it is a default. One that needs training is a `Learner`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from ....models.registry import DEFAULTS
from ....models.statistical.intermittent import RATE_STEPS, mean_of_quantiles
from ...cluster.workers import WorkerPlan
from ...core.calendar import Calendar
from ...core.errors import InputError
from ...core.panel import Panel
from ...training import budget
from ...training.results import Weights
from ...training.sizing import LAPTOP
from ..adjustments.normal import NormalPanel, Reading
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema

BATCH_CELLS = 250_000  # context values per batch: large enough for the matrix units, small enough for the cache

Batch = tuple[np.ndarray, np.ndarray]  # the series of some windows, as positions in a panel, and their origins


@dataclass(frozen=True)
class Circumstances:
    """What a member's defaults may depend on."""

    config: ForecastConfig
    calendar: Calendar
    series: int
    history: int  # steps of a typical series
    plan: WorkerPlan = LAPTOP

    @property
    def values(self) -> int:
        """About how many the panel holds, and so how many windows."""
        return self.series * self.history * len(self.config.data.targets)

    @property
    def is_hurried(self) -> bool:
        """Whether the user has left the choice of models to us, with too little time to train them all well."""
        return self.config.models == DEFAULTS and budget.is_too_short_for_all(self.config, self.plan)


@dataclass(frozen=True)
class Member(ABC):
    """Its fields are stored with the forecaster."""

    name: str
    context_length: int
    settings: dict[str, Any] = field(default_factory=dict)  # the model's keyword arguments, defaults included
    parameters: Weights = field(default_factory=dict, compare=False, repr=False)  # what it has learnt
    other_seeds: list[Weights] = field(default_factory=list, compare=False, repr=False)  # their forecasts are averaged
    # Whether it reads the history as it was and forecasts the real days, rather than ordinary ones from a cleaned one.
    reads_raw_history: bool = False
    # Whether the effects of known-future numbers are left in its history, so that it learns them in its own way.
    learns_curves: bool = False
    # Whether the baseline stands in where it gives no finite forecast, rather than the others taking its weight.
    is_essential: bool = field(default=False, compare=False)
    # Where files lie that all runs share. It may hold credentials and may move, so it alone is not stored.
    output: str | None = field(default=None, compare=False, repr=False)

    uses_gpus: ClassVar[bool] = False
    # Whether it is too dear to forecast every window of a backtest. It then has no part in the calibration or the gate,
    # and the `model` column names it where it took part.
    is_dear: ClassVar[bool] = False
    requirements: ClassVar[tuple[str, ...]] = ()  # the libraries that it needs beyond the usual ones

    @classmethod
    @abstractmethod
    def propose(cls, name: str, chosen: dict[str, Any], circumstances: Circumstances) -> Self:
        """An untrained member. `chosen` settings, the user's or tuning's, take the place of its defaults."""

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        """Refuse what the config says of this model, if it cannot be done."""
        for section, by_model in (("settings", config.settings), ("tune.space", config.tune.space)):
            if name in by_model:
                raise InputError(f"`{name}` has no settings. Remove it from `{section}`.")

    @abstractmethod
    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        """B×H×C×Q quantiles for each batch; or B×H×C×(Q+1) from a model that knows its mean too."""

    @property
    def reading(self) -> Reading:
        if self.reads_raw_history:
            return Reading.RAW
        return Reading.WITH_CURVES if self.learns_curves else Reading.ORDINARY

    @property
    def reach(self) -> int:
        """How many steps a forecast reads."""
        return self.context_length

    @property
    def source(self) -> str | None:
        """The name of its model, if that was trained elsewhere."""
        return None

    def keep_files(self) -> None:  # noqa: B027
        """See that `output` holds the files that it needs."""

    def covers(self, panel: Panel, schema: Schema) -> np.ndarray:
        """S: whether it forecasts each series."""
        return np.ones(len(panel), bool)

    def joins_peers(self, panel: Panel) -> np.ndarray:
        """S×C: whether it has enough to read even where the recent values are too few, so that peers forecast."""
        return np.zeros(panel.was_negative.shape, bool)

    def cost(self, device: str, timed: Mapping[str, float]) -> float:
        """The seconds that one series takes a worker on the device, "cpu" or "cuda".

        `timed` holds what the backtest measured, by device, and always has the CPU. A kind of member that knows its
        cost beforehand can give that instead.
        """
        return timed.get(device, timed["cpu"]) if self.uses_gpus else timed["cpu"]

    def forecast(self, panel: NormalPanel, schema: Schema, series: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """The quantiles and then the mean of each window, step and target, in the targets' own units: B×H×C×(Q+1).

        It is NaN for a target with no value in its context.
        """
        targets = len(schema.targets)
        total = np.zeros((len(series), schema.horizon, targets, len(schema.levels) + 1))
        if not len(series):
            return total
        size = max(1, BATCH_CELLS // (self.reach * targets))
        parts = [slice(first, first + size) for first in range(0, len(series), size)]
        batches = [(series[part], origins[part]) for part in parts]
        seeds = [self.parameters, *self.other_seeds]
        for parameters in seeds:
            forecasts = replace(self, parameters=parameters).forecast_batches(panel, schema, batches)
            for part, batch, values in zip(parts, batches, forecasts, strict=True):
                total[part] += _with_mean(values, panel, schema, batch)
        return total / len(seeds) if self.other_seeds else total


def _with_mean(values: np.ndarray, panel: NormalPanel, schema: Schema, batch: Batch) -> np.ndarray:
    if values.shape[-1] > len(schema.levels):
        return values
    series, origins = batch
    longest = (origins - panel.start[series]).max() + 1
    length = int(np.clip(longest, 2, RATE_STEPS))
    context = panel.gather(panel.targets, series, origins + 1 - length, length)
    means = [
        mean_of_quantiles(values[:, :, target], schema.levels, context[..., target], schema.season)
        for target in range(len(schema.targets))
    ]
    return np.concatenate([values, np.stack(means, axis=-1)[..., None]], axis=-1)
