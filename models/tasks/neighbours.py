"""Each window's distance from the series' usual windows, the cheap rival in anomaly detection."""

import numpy as np

from .series import bridged

SIZES = (1, 8, 32, 96, 256)  # of windows, up to a quarter of the series
REFERENCES = 400  # windows of a series that the others are compared with
NEIGHBOURS = 0.005  # the nearest share of those, whose distances are averaged
SEGMENTS = 8  # in a window, each described by its mean and its spread
LONG_AGO = 0.3  # share of a series' length
AT_ONCE = 1024
FAR = np.float32(1e6)


def distances(values: np.ndarray) -> np.ndarray:
    """L×C: how unusual the windows around each value of a standardised series are, at each of SIZES.

    A window is compared with the whole series. It is also compared with the distant past alone, because the parts of
    a long fault are like each other.
    """
    values = bridged(values)
    sizes = sorted({max(1, min(size, len(values) // 4)) for size in SIZES})
    return np.mean([relative(squares) for size in sizes for squares in _at_size(values, size)], 0)


def relative(squares: np.ndarray) -> np.ndarray:
    """L×C squared errors as multiples of the series' own mean, so that series and methods compare."""
    return squares / (np.nansum(squares) / max((~np.isnan(squares)).sum(), 1) + 1e-6)


def _at_size(values: np.ndarray, size: int) -> list[np.ndarray]:
    firsts = np.append(np.arange(0, len(values) - size, max(1, size // 8)), len(values) - size).astype(np.int32)
    described = _described(values, firsts, size)
    chosen = (
        slice(None) if len(firsts) <= REFERENCES else np.random.default_rng(0).permutation(len(firsts))[:REFERENCES]
    )
    usual, places, reach = described[chosen], firsts[chosen], int(LONG_AGO * len(values))
    flat, count = usual.reshape(len(usual), -1), max(1, round(NEIGHBOURS * len(usual)))
    squares = np.empty((2, len(firsts), values.shape[1]))
    for start in range(0, len(firsts), AT_ONCE):
        windows, here = described[start : start + AT_ONCE], firsts[start : start + AT_ONCE, None]
        apart = np.square(flat).sum(1) - 2 * windows.reshape(len(windows), -1) @ flat.T
        apart += FAR * ((places > here - size) & (places < here + size))
        for result, view in zip(
            squares, (apart, apart + FAR * (places > np.maximum(here - reach, reach))), strict=True
        ):
            nearest = _least(view, count)
            result[start : start + AT_ONCE] = np.square(windows[:, None] - usual[nearest]).mean((1, 2))
    return [_by_step(each, firsts, size) for each in squares]


def _least(apart: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's least values, which it overwrites. For so few, this is quicker than a partition."""
    columns = np.empty((len(apart), count), int)
    for column in columns.T:
        column[:] = apart.argmin(1)
        apart[np.arange(len(apart)), column] = np.inf
    return columns


def _by_step(squares: np.ndarray, firsts: np.ndarray, size: int) -> np.ndarray:
    """Each step's mean over the windows that cover it. A window counts most at its middle."""
    if size == 1:
        return squares
    starts = np.zeros((firsts[-1] + 1, squares.shape[1] + 1))
    starts[firsts, :-1], starts[firsts, -1] = squares, 1
    taper = np.minimum(np.arange(size) + 1, size - np.arange(size))
    sums = np.stack([np.convolve(column, taper) for column in starts.T], 1)
    return sums[:, :-1] / sums[:, -1:]


def _described(values: np.ndarray, firsts: np.ndarray, size: int) -> np.ndarray:
    """Windows×features×C."""
    if size <= SEGMENTS:
        return values[firsts[:, None] + np.arange(size)]
    edges = firsts[:, None] + np.arange(SEGMENTS + 1) * size // SEGMENTS
    sums = np.pad(np.stack([values, np.square(values)]).cumsum(1, dtype=float), ((0, 0), (1, 0), (0, 0)))
    mean, square = np.diff(sums[:, edges], axis=2) / np.diff(edges)[..., None]
    return np.concatenate([mean, np.sqrt((square - np.square(mean)).clip(0))], 1).astype(np.float32)
