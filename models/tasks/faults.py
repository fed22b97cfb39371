"""Made-up faults, by which detectors are compared when the data has no labels."""

import numpy as np

from .series import bridged

FAULT_KINDS = ("spike", "shift", "stuck", "noise", "gain", "tempo")


def with_fault(values: np.ndarray, kind: str, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """A standardised series with one fault in some of its channels, and the steps that the fault covers."""
    length, channels = values.shape
    size = 1 if kind == "spike" else max(2, int(length * 0.3 * 0.03 ** random.random()))
    first = random.integers(length // 4, length - size + 1)  # a fault follows a time of health
    hit = random.random((channels,)) < 0.3
    hit[random.integers(channels)] = True
    whole = bridged(values)[:, hit]
    part, sign = whole[first : first + size], random.choice([-1, 1], hit.sum())
    faulty = {
        "spike": part + sign * random.uniform(2, 5),
        "shift": part + sign * random.uniform(1, 3),
        "stuck": part[:1],
        "noise": part + random.normal(0, random.uniform(0.5, 1.5), part.shape),
        "gain": part.mean(0) + (part - part.mean(0)) * random.uniform(2, 3),
        "tempo": whole[first + np.arange(size) // 2],
    }[kind]
    changed, covered = values.copy(), np.zeros(length, bool)
    changed[first : first + size, hit] = faulty
    covered[first : first + size] = True
    return changed, covered


def average_precision(scores: np.ndarray, faulty: np.ndarray) -> float:
    """The mean, over the faulty steps, of the share of faulty ones among the steps that score at least as high."""
    hits = np.sort(scores[faulty])
    above = len(scores) - np.searchsorted(np.sort(scores), hits)
    return float(np.mean((len(hits) - np.searchsorted(hits, hits)) / above))
