"""Recognising a table that repeats a reading once for each label, as for an hour that had both rain and fog."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from .roles import codes_of, combine

LEAST_AGREEMENT = 0.9  # the share of repeats that have equal numbers, in every measure
MOST_CHANCE = 0.5  # that two rows are equal in a measure by chance, if their being equal is to mean something
MOST_PRESENCE = 0.8  # a label is present at fewer of the times between its first and its last; an id at more


def changing_labels(
    columns: Mapping[str, pa.Array], times: np.ndarray, ids: Sequence[str], measures: Mapping[str, np.ndarray]
) -> list[str]:
    """Those of `ids` that come and go over time, and only tell apart rows with equal numbers.

    `times` has a number for each row's time, in the order of time.
    """
    kept = list(ids)
    for name in reversed(ids):
        others = [other for other in kept if other != name]
        series = series_codes(columns, others, len(times))
        if are_copies(combine([series, times]), measures) and _comes_and_goes(codes_of(columns[name]), series, times):
            kept = others
    return [name for name in ids if name not in kept]


def are_copies(cells: np.ndarray, measures: Mapping[str, np.ndarray]) -> bool:
    """Whether some rows share a cell, which is a series at a time, and those are equal by more than chance."""
    _, firsts, cell_of_row = np.unique(cells, return_index=True, return_inverse=True)
    originals = firsts[cell_of_row]
    repeats = np.flatnonzero(originals != np.arange(len(cells)))
    if not len(repeats):
        return False
    is_telling = False
    for values in measures.values():
        codes = pd.factorize(values, use_na_sentinel=False)[0]
        if np.mean(codes[repeats] == codes[originals[repeats]]) < LEAST_AGREEMENT:
            return False
        chance = np.square(np.bincount(codes) / len(codes)).sum()
        is_telling |= chance < MOST_CHANCE
    return bool(is_telling)


def series_codes(columns: Mapping[str, pa.Array], ids: Sequence[str], rows: int) -> np.ndarray:
    return combine([np.zeros(rows, np.int64), *(codes_of(columns[name]) for name in ids)])


def _comes_and_goes(labels: np.ndarray, series: np.ndarray, times: np.ndarray) -> bool:
    steps = pd.Series(times).groupby(series).rank(method="dense")
    spans = steps.groupby([series, labels]).agg(["min", "max", "nunique"])
    return bool(spans["nunique"].sum() < MOST_PRESENCE * (spans["max"] - spans["min"] + 1).sum())
