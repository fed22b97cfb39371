"""Which values to hide from a network that learns to rebuild them. A mask is B×L×C and true where hidden."""

import numpy as np

from .series import Series, window

PATTERNS = 1000
OWN_SHARE = 0.85  # of masks; the rest prepare a stored model for gaps of other kinds


def gap_patterns(series: Series, length: int, random: np.random.Generator) -> np.ndarray:
    """The masks of windows around some of the data's own gaps. None hides most of its window."""
    gaps = [np.isnan(each) & ~np.isnan(each).all(0) for each in series]
    steps = [np.flatnonzero(each.any(1)) for each in gaps]
    counts = np.array([len(each) for each in steps])
    patterns = np.zeros((PATTERNS if counts.any() else 0, length, series[0].shape[1]), bool)
    for pattern in patterns:
        number = random.choice(len(series), p=counts / counts.sum())
        pattern[:] = window(gaps[number], random.choice(steps[number]) - random.integers(length), length) == 1
    return patterns[patterns.mean((1, 2)) <= 0.75]


def like_gaps(patterns: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """Masks shaped like the data's gaps. Sparse patterns are laid over each other, so that a window teaches more."""
    masks = assorted((count, *patterns.shape[1:]), random)
    if len(patterns):
        own = random.random(count) < OWN_SHARE
        layers = int(np.clip(0.08 / patterns[:50].mean(), 1, 8))
        masks[own] = patterns[random.integers(len(patterns), size=(layers, own.sum()))].any(0)
    return masks


def assorted(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    """Gaps from one step to a quarter of the window, in one channel at a time or in all together."""
    count, length, _ = shape
    sizes = np.maximum((length / 4) ** random.uniform(-0.5, 1, (count, 1)), 1).astype(int)
    blocks = (np.arange(length) + random.integers(sizes)) // sizes
    draws = np.take_along_axis(random.random(shape), blocks[..., None], 1)
    return np.where(random.random((count, 1, 1)) < 0.3, draws[..., :1], draws) < random.uniform(0.1, 0.4, (count, 1, 1))


def stripes(length: int) -> np.ndarray:
    """4×L×1 masks that between them hide each step once, in all channels and a few steps at a time."""
    return (np.arange(length) // max(1, length // 24) % 4 == np.arange(4)[:, None])[..., None]
