"""Some series' forecast as arrays: first as a draft for ordinary days, and then as it is published."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..adjustments.normal import WayBack
from ..inputs.config import ForecastConfig
from ..inputs.status import NO_FUTURE


@dataclass(frozen=True)
class Prediction:
    values: np.ndarray  # S×H×C×(Q+1): the quantiles, then the mean. Meaningless where skipped
    status: np.ndarray  # S×C
    reason: pa.Array  # S·C
    model: np.ndarray  # S×C places in `TrainedForecaster.labels`
    spikes: np.ndarray  # S×C

    @property
    def unplanned(self) -> np.ndarray:
        """S: whether a series lacks known-future values."""
        return np.asarray(pc.equal(self.reason, NO_FUTURE)).reshape(self.status.shape).max(axis=1)

    def of(self, first: int, count: int) -> "Prediction":
        """Of so many series from the `first`."""
        part, targets = slice(first, first + count), self.status.shape[1]
        reason = self.reason.slice(first * targets, count * targets)
        return Prediction(self.values[part], self.status[part], reason, self.model[part], self.spikes[part])


@dataclass(frozen=True)
class Draft:
    ordinary: Prediction
    way_back: WayBack
    shut: np.ndarray  # S×H: the series is never open then
    floor: np.ndarray  # S×C
    ceiling: np.ndarray

    def finish(self) -> Prediction:
        values = self.way_back.apply(self.ordinary.values)
        values = np.where(self.shut[..., None, None], 0, values) if self.shut.any() else values
        return replace(self.ordinary, values=values.clip(self.floor[:, None, :, None], self.ceiling[:, None, :, None]))


def limits(signed: np.ndarray, config: ForecastConfig) -> tuple[np.ndarray, np.ndarray]:
    """The S×C floor and ceiling of forecasts: the config's bounds, and zero for a series that is not `signed`."""
    bounds = [config.bounds.get(target, (None, None)) for target in config.data.targets]
    low, high = np.array(bounds, float).T
    ceiling = np.broadcast_to(np.nan_to_num(high, nan=np.inf), signed.shape)
    return np.minimum(np.fmax(np.where(signed, -np.inf, 0), low), ceiling), ceiling
