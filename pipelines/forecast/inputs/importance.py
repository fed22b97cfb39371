"""How much each series counts, by the config's `importance`: in training, the blend, the gate and the scores.

Apart from that, `restraint` keeps a few series with outlandish errors from making a choice for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...core.errors import InputError
from ...core.panel import Panel
from .config import VOLUME
from .metrics import error_scale
from .schema import Schema

VOLUME_STEPS = 100  # the newest, over which a series' volume is taken; or four seasons, if that is more
LEAST_ATTENTION = 0.1  # share of the training windows that are drawn as if all series counted alike
MOST_SAY = 2  # of one series in a choice, over that of the series at the upper quartile


@dataclass(frozen=True)
class Importance:
    """S×C each. Every target's weights average 1, so that the targets' units do not matter."""

    weight: np.ndarray  # of errors that are already on one scale, such as MASE's
    per_unit: np.ndarray  # of errors in the target's own units

    @classmethod
    def of(cls, panel: Panel, importance: str | None, static: Sequence[str], season: int) -> "Importance":
        """By the config's `importance`, for a panel with these `static` columns."""
        if importance is None:
            alike = np.ones(panel.was_negative.shape)
            return cls(alike, alike)
        volume = _relative(volume_of(panel, season))
        if importance == VOLUME:
            return cls(volume, np.ones(volume.shape))
        stated = _without_blanks(panel.static[:, static.index(importance)])
        weight = _relative(np.broadcast_to(stated[:, None], volume.shape))
        return cls(weight, np.divide(weight, volume, out=np.zeros(volume.shape), where=volume > 0))

    @classmethod
    def under(cls, schema: Schema, panel: Panel) -> "Importance":
        return cls.of(panel, schema.importance, list(schema.static), schema.season)

    @property
    def attention(self) -> np.ndarray:
        """S relative chances of being drawn for training. Series that count for nothing are forecast too."""
        return LEAST_ATTENTION + (1 - LEAST_ATTENTION) * self.weight.mean(axis=1)


def restraint(sizes: np.ndarray, series: np.ndarray, power: int = 1) -> np.ndarray:
    """P factors, of at most 1, that bound the mean of each series' `sizes`: what its points add to a choice, scaled.

    A series that wakes from near zero has errors of thousands of its scales. Errors of one scale are never cut, as
    most series may have fallen silent. With a `power` of 2, the root of the mean square is bounded.
    """
    if not len(sizes):
        return np.ones(0)
    _, places, counts = np.unique(series, return_inverse=True, return_counts=True)
    says = (np.bincount(places, np.abs(sizes) ** power) / counts) ** (1 / power)
    most = max(MOST_SAY * np.quantile(says, 0.75, method="lower"), 1)
    return (most / np.maximum(says, most))[places]


def restrained_scale(panel: Panel, held_out: int, season: int) -> np.ndarray:
    """S×C scales of errors in the newest `held_out` steps, with `restraint` on how much a series changes in them."""
    scale = error_scale(panel.rewind(held_out, 0), season)
    sizes = np.nan_to_num(error_scale(panel.tail(held_out + season), season) / scale)
    return scale / restraint(sizes.ravel(), np.arange(sizes.size)).reshape(scale.shape)


def check_importance(sample: Panel, schema: Schema) -> None:
    """Refuse a column that cannot say how much a series counts."""
    name = schema.importance
    if name is None or name == VOLUME:
        return
    if name in schema.categorical:
        raise InputError(f"`importance` is `{name}`, which holds categories. Name a column of numbers, or `{VOLUME}`.")
    stated = sample.static[:, list(schema.static).index(name)]
    if (stated < 0).any():
        raise InputError(f"`importance` is `{name}`, which holds {np.nanmin(stated):g}. Make its values 0 or more.")
    if not (stated > 0).any():
        raise InputError(f"`importance` is `{name}`, which is 0 or blank for every series. Fill it, or remove the key.")


def volume_of(panel: Panel, season: int) -> np.ndarray:
    """S×C means of the newest absolute values."""
    age = np.repeat(panel.origin, panel.lengths) - panel.steps()
    is_recent = (age >= 0) & (age < max(VOLUME_STEPS, 4 * season))
    counted = is_recent[:, None] & ~np.isnan(panel.targets)
    sums = panel.sum_by_series(np.where(counted, np.abs(panel.targets), 0))
    return sums / np.maximum(panel.sum_by_series(counted), 1)


def _without_blanks(stated: np.ndarray) -> np.ndarray:
    """A series whose value is blank counts as a typical one."""
    given = stated[~np.isnan(stated)]
    typical = np.median(given) if len(given) else 1.0
    return np.nan_to_num(stated, nan=typical).clip(min=0)


def _relative(values: np.ndarray) -> np.ndarray:
    mean = values.mean(axis=0)
    return np.divide(values, mean, out=np.ones(values.shape), where=mean > 0)
