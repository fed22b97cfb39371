"""Scaling series, and cutting them into windows of one length."""

from collections.abc import Callable, Iterator, Sequence
from itertools import islice

import numpy as np

Series = Sequence[np.ndarray]
WindowMap = Callable[[np.ndarray], np.ndarray]  # of B×L×C windows

BATCH_STEPS = 50_000


def moments(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each channel's observed values. With none, or all alike, the latter is 1."""
    count = np.maximum((~np.isnan(values)).sum(0), 1)
    centre = np.nansum(values, 0) / count
    spread = np.sqrt(np.nansum(np.square(values - centre), 0) / count)
    return centre, np.where(spread > 1e-12 * np.abs(centre), spread, 1.0)


def standardised(values: np.ndarray) -> np.ndarray:
    centre, spread = moments(values)
    return ((values - centre) / spread).astype(np.float32)


def bridged(values: np.ndarray) -> np.ndarray:
    """With straight lines across the gaps, the first and last values held outwards, and 0 in an empty channel."""
    missing, filled = np.isnan(values), values.copy()
    for channel in np.flatnonzero(missing.any(0)):
        known, gaps = np.flatnonzero(~missing[:, channel]), np.flatnonzero(missing[:, channel])
        filled[gaps, channel] = np.interp(gaps, known, values[known, channel]) if len(known) else 0
    return filled


def resampled(values: np.ndarray, length: int) -> np.ndarray:
    """Stretched or squeezed to `length` steps, with no gaps. Squeezing takes means, so that no value is passed over."""
    values = bridged(values)
    if len(values) >= 2 * length:
        edges = np.arange(length + 1) * len(values) // length
        return np.add.reduceat(values, edges[:-1]) / np.diff(edges)[:, None]
    places = np.linspace(0, len(values) - 1, length)
    before = places.astype(int)
    share = (places - before)[:, None]
    return values[before] * (1 - share) + values[np.minimum(before + 1, len(values) - 1)] * share


def window(values: np.ndarray, first: int, length: int) -> np.ndarray:
    """`length` steps from `first`; NaN outside the series."""
    cut = np.full((length, values.shape[1]), np.nan, np.float32)
    inside = values[max(first, 0) : max(first + length, 0)]
    cut[max(-first, 0) :][: len(inside)] = inside
    return cut


def random_windows(series: Series, length: int, count: int, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Endless batches of `count` windows, in which every step of every series is about equally likely."""
    lengths = np.array([len(each) for each in series])
    ends = lengths.cumsum()
    while True:
        chosen = np.searchsorted(ends, random.integers(ends[-1], size=count), side="right")
        firsts = random.integers(np.maximum(lengths[chosen] - length, 0) + 1)
        yield np.stack([window(series[i], first, length) for i, first in zip(chosen, firsts, strict=True)])


def distorted(values: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The series a little faster here and slower there, and a little larger or smaller: a new example of its class."""
    knots = np.linspace(0, 1, 5)
    places = np.interp(np.linspace(0, 1, len(values)), knots, knots + random.normal(0, 0.04, 5)).clip(0, 1)
    return values[(places * (len(values) - 1)).round().astype(int)] * random.normal(1, 0.1, values.shape[1])


def in_batches(function: WindowMap, windows: np.ndarray) -> np.ndarray:
    size = max(1, BATCH_STEPS // windows.shape[1])
    return np.concatenate([function(windows[i : i + size]) for i in range(0, len(windows), size)])


def stitched(function: WindowMap, series: Series, length: int, stride: int, *, gaps_only: bool) -> list[np.ndarray]:
    """`function` of overlapping windows, joined into series again. A window counts most at its middle.

    With `gaps_only`, windows without a gap are left out, and steps that no window covers are NaN.
    """
    totals = [np.zeros(each.shape) for each in series]
    weights = [np.zeros((len(each), 1)) for each in series]
    taper = np.minimum(np.arange(length) + 1, length - np.arange(length))[:, None] ** 2.0
    places = (
        (number, first)
        for number, each in enumerate(series)
        for first in [*range(0, len(each) - length, stride), max(len(each) - length, 0)]
        if not gaps_only or np.isnan(each[first : first + length]).any()
    )
    while batch := list(islice(places, max(1, BATCH_STEPS // length))):
        results = function(np.stack([window(series[number], first, length) for number, first in batch])) * taper
        for (number, first), result in zip(batch, results, strict=True):
            size = min(length, len(series[number]))
            totals[number][first : first + size] += result[:size]
            weights[number][first : first + size] += taper[:size]
    return [total / np.where(weight > 0, weight, np.nan) for total, weight in zip(totals, weights, strict=True)]


def runs(flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Where each run of true values starts, and the place after its end."""
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False))
    return edges[::2], edges[1::2]


def long_gaps(values: np.ndarray, least: int) -> np.ndarray:
    """L×C: whether a value lies in a gap of at least `least` steps."""
    missing = np.isnan(values)
    inside = np.zeros_like(missing)
    for channel in np.flatnonzero(missing.sum(0) >= least):
        starts, stops = runs(missing[:, channel])
        inside[missing[:, channel], channel] = (stops - starts >= least).repeat(stops - starts)
    return inside
