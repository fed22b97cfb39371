"""The sample's newest values as a night read them, and what later nights find changed in them.

Axes: S series, L steps back from each series' origin, C targets.
"""

import io
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core import storage
from ...core.errors import InputError
from ...core.panel import Panel

FILE = "actuals.npz"
FORMAT_VERSION = 1
MOST_CELLS = 500_000
LEAST_STEPS = 28  # that are kept in spite of MOST_CELLS
RESTATED_BY = 0.2  # of a series' scale
RESTATED_SHARE = 0.5  # of its recent values. Fewer are corrections
SETTLED_WITHIN = 0.05  # of the series' scales on average, which is the most that such changes can move MASE


@dataclass(frozen=True)
class Revision:
    """What an earlier night read of tonight's sample, beside what tonight reads at the same steps."""

    origin: np.ndarray  # S: each series' on that night
    then: np.ndarray  # S×L×C
    now: np.ndarray  # S×L×C, and NaN for a series that the night has not kept
    scale: np.ndarray  # S×C

    @cached_property
    def _moves(self) -> np.ndarray:
        """S×L×C, in scales. NaN where there is nothing to compare, and zeros are alike in any unit."""
        has_value = np.abs(self.then) + np.abs(self.now) > 0
        return np.where(has_value, np.abs(self.now - self.then), np.nan) / self.scale[:, None]

    @cached_property
    def is_restated(self) -> np.ndarray:
        """S×C: whether the history that the night forecast from is no longer the series' own."""
        return (self._moves > RESTATED_BY).sum(axis=1) > RESTATED_SHARE * np.isfinite(self._moves).sum(axis=1)

    @property
    def misread(self) -> np.ndarray:
        """S×C: the largest correction, in scales, of a value that the night forecast from."""
        return np.fmax.reduce(self._moves, axis=1, initial=0)

    @cached_property
    def is_changed(self) -> np.ndarray:
        """S×L×C: the values that have since arrived or been corrected."""
        is_same = np.isclose(self.now, self.then, rtol=1e-9, atol=0)  # the order of a sum may differ
        return ~np.isnan(self.now) & ~is_same & ~self.is_restated[:, None]

    def is_news(self, series: np.ndarray, step: np.ndarray, target: np.ndarray) -> np.ndarray:
        """Whether that night had not read each of these values as it is now."""
        lag = self.origin[series] - step
        is_news = lag < 0
        kept = ~is_news & (lag < self.then.shape[1])
        is_news[kept] = self.is_changed[series[kept], lag[kept], target[kept]]
        return is_news

    def corrections(self) -> np.ndarray:
        """L: how far the values of each age have moved on average, in the target that moved most. NaN for none."""
        moves = np.ma.masked_invalid(np.where(self.is_restated[:, None], np.nan, self._moves))
        return moves.mean(axis=0).max(axis=1).filled(np.nan)


def unsettled_steps(revisions: Iterable[Revision]) -> int:
    """How many of a night's newest steps are apt to be corrected later, to judge by these nights."""
    by_night = [revision.corrections() for revision in revisions]
    moved = np.full(max(map(len, by_night), default=0) + 1, np.nan)
    for corrections in by_night:
        moved[: len(corrections)] = np.fmax(moved[: len(corrections)], corrections)
    return int(np.argmax(moved <= SETTLED_WITHIN))


def save_actuals(folder: str, sample: Panel, targets: list[str], steps: int) -> None:
    """The newest `steps`, or fewer of a large sample."""
    steps = min(steps, max(MOST_CELLS // sample.was_negative.size, LEAST_STEPS))
    values = _newest(sample, sample.origin, steps)
    file = io.BytesIO()
    np.savez(file, format_version=FORMAT_VERSION, key=sample.key, origin=sample.origin, targets=targets, values=values)
    storage.write_bytes(storage.join(folder, FILE), file.getvalue())


def revision_since(folder: str, advance: int, sample: Panel, targets: list[str], scale: np.ndarray) -> Revision:
    """Of the run in `folder`, whose origin lies `advance` steps before tonight's. It may have kept nothing."""
    origin = sample.origin - advance
    try:
        kept = dict(np.load(io.BytesIO(storage.read_bytes(storage.join(folder, FILE)))))
    except FileNotFoundError:
        nothing = np.empty((len(sample), 0, len(targets)))
        return Revision(origin, nothing, nothing, scale)
    if kept["format_version"] > FORMAT_VERSION:
        raise InputError(f"{FILE} is of a later format than this Nightcast reads. Upgrade Nightcast.")
    _, series, places = np.intersect1d(sample.key, kept["key"], assume_unique=True, return_indices=True)
    origin[series] = kept["origin"][places]
    tonight = _newest(sample, origin, kept["values"].shape[1])
    then, now = np.full((2, *tonight.shape), np.nan)
    _, channels, columns = np.intersect1d(targets, kept["targets"], return_indices=True)
    for channel, column in zip(channels, columns, strict=True):
        then[series, :, channel] = kept["values"][places, :, column]
        now[series, :, channel] = tonight[series, :, channel]
    return Revision(origin, then, now, scale)


def _newest(sample: Panel, origin: np.ndarray, steps: int) -> np.ndarray:
    return sample.gather(sample.targets, np.arange(len(sample)), origin - steps + 1, steps)[:, ::-1]
