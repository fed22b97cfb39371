"""The periods of data, read off its spectrum.

The spectrum is taken at every whole number of steps. An FFT offers only the divisors of the length, so that it would
find a day of 24 steps as 25 in a window of 100.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

SHORTEST = 2
NEWEST = 2048  # steps of a series that are searched
STANDS_OUT = 4  # times the power of the periods around it


@lru_cache(maxsize=8)
def waves(length: int) -> np.ndarray:
    """length×P×2: a cosine and a sine for each period from 2 to half the length. Both ignore a straight line."""
    steps = np.arange(length)
    angle = 2 * np.pi * steps[:, None] / np.arange(SHORTEST, max(length // 2, SHORTEST) + 1)
    both = np.stack([np.cos(angle), np.sin(angle)], -1).reshape(length, -1)
    line = np.linalg.qr(np.vander(steps, 2))[0]
    return (both - line @ (line.T @ both)).reshape(length, -1, 2).astype(np.float32)


def data_periods(series: Iterable[np.ndarray], most: int = 3, seasons: Sequence[int] = ()) -> list[tuple[int, float]]:
    """The strongest periods of some L×C series, each with the share of the variance that a wave of it explains.

    A period that the data is too short to tell from one of the calendar's `seasons` is taken to be that season.
    """
    newest = [each[-NEWEST:] for each in series if len(each) >= 8]
    if not newest:
        return []
    length = int(np.median([len(each) for each in newest]))
    rows = np.concatenate([each[-length:].T for each in newest if len(each) >= length])
    observed = ~np.isnan(rows)
    counts = observed.sum(1, keepdims=True).clip(1)
    centred = np.where(observed, rows - np.nansum(rows, 1, keepdims=True) / counts, 0)
    scaled = centred / np.sqrt(np.square(centred).sum(1, keepdims=True) * counts).clip(1e-12)
    share = 2 * np.square(np.tensordot(scaled.astype(np.float32), waves(length), 1)).sum(-1).mean(0)
    share[0] /= 2  # a period of two steps has no sine
    found = [
        (_snapped(int(place) + SHORTEST, seasons, length), float(share[place]))
        for place in np.argsort(-share)
        if share[place] >= max(0.01, 12 / length / len(rows) ** 0.5) and _is_peak(share, int(place), length)
    ]
    return found[:most]


def _snapped(period: int, seasons: Sequence[int], length: int) -> int:
    return next((season for season in seasons if abs(length / season - length / period) < 0.25), period)


def _is_peak(share: np.ndarray, place: int, length: int) -> bool:
    """Whether a period recurs three times, tops the ripples beside it, and stands out of the noise around it."""
    cycles = length / (np.arange(len(share)) + SHORTEST)
    apart = np.abs(cycles - cycles[place])
    around = share[np.argsort(np.where(apart < 1, np.inf, apart))[:8]]
    longer = share[(cycles < cycles[place] - 1) & (apart < 4)]  # a wandering level has more power at each longer one
    noise = max(np.median(around), np.median(longer) if len(longer) else 0)
    return bool(cycles[place] >= 3 and share[place] >= share[apart < 3].max() and share[place] > STANDS_OUT * noise)
