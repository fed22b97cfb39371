"""Guessing from some rows which columns are the id and the targets."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import InputError
from ..readers.names import words
from ..readers.numbers import is_number, is_text, settle_decimal, share_of_numbers, spells_number, tidy, to_numbers
from ..readers.time_parts import NO_NUMBER, whole_numbers
from ..readers.times import as_text, is_written

CALENDAR_WORDS = {"year", "yr", "quarter", "month", "mnth", "week", "day", "weekday", "dayofweek", "hour", "hr"}
ID_WORDS = {"id", "key", "code", "series", "sku", "store", "item", "product", "station", "site", "sensor", "meter"}
ROW_NUMBER = r"index|unnamed: \d+|row[ _]?(id|names?|number)?|instant|level_0"
NINES = [10**digits - 1 for digits in range(2, 11)]
MARKERS = [*NINES[1:], *(-nines for nines in NINES), 999.9, 9999.9, -99.9, -99.99, -999.9, -999.99, -9999.9]
MARKERS += [-200, -777, -888, -7777, -8888, -32768, -(2**31), 1e20]


def guess_ids(columns: dict[str, pa.Array], time: list[str], numbers: dict[str, np.ndarray]) -> list[str]:
    """The columns that make the times unique with the fewest series."""
    times = combine([codes_of(columns[name]) for name in time])
    rows, distinct_times = len(times), times.max() + 1
    candidates = {}
    for name, column in columns.items():
        values = numbers.get(name, np.zeros(1))
        if (
            name in time
            or (values[np.isfinite(values)] % 1).any()
            or (column.null_count > rows / 2 and not is_text(column.type))
        ):
            continue
        codes = codes_of(column)
        # A value of an id, such as store 17, appears at many of the times; one of a count, such as 17 sold, at few.
        recurs = combine([codes, times]).max() + 1 >= 0.3 * distinct_times * (codes.max() + 1)
        if (codes.max() < rows / 2 or distinct_times == 1) and (name not in numbers or is_id_name(name) or recurs):
            candidates[name] = codes
    names = sorted(candidates, key=lambda name: (not is_id_name(name), name in numbers))[:8]
    outright = [name for name in names[:1] if words(name)[-1] == "id" and name not in numbers]
    if distinct_times > 0.98 * rows:
        return outright

    def rank(chosen: Sequence[str]) -> tuple[float, ...]:
        series = combine([np.zeros(rows, np.int64), *(candidates[name] for name in chosen)])
        unique = (combine([series, times]).max() + 1 - _nameless([columns[name] for name in chosen])) / rows
        unlikely = sum(name in numbers and not is_id_name(name) for name in chosen)
        if unique < 0.98:  # rows repeat, as in a log of orders; a numeric column would tell them apart by chance
            return False, -unlikely, round(unique, 1), -len(chosen), -series.max()
        return True, -unlikely, unique > 0.9995, -series.max(), -len(chosen)

    best: Sequence[str] = ()
    for size in range(1, 5):
        best = max([best, *combinations(names, size)], key=rank)
        if rank(best)[:3] == (True, 0, True):
            break
    return [name for name in columns if name in best]


def guess_numbers(columns: dict[str, pa.Array], delimiter: str | None, least: float = 0.9) -> dict[str, np.ndarray]:
    """The values of each column with at `least` this share of numbers. Other cells are NaN: ingest names them."""
    numbers = {}
    for name, column in columns.items():
        if is_number(column.type) and column.null_count < len(column):
            numbers[name] = to_numbers(column, name, [], None)
        elif is_text(column.type) and share_of_numbers(column[:50_000]) >= least:
            try:
                numbers[name] = to_numbers(column, name, [], settle_decimal([column], delimiter)[0])
            except InputError:
                texts = pc.replace_substring(column.cast(pa.string()), ",", ".").to_pandas()
                numbers[name] = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    return numbers


def guess_targets(numbers: dict[str, np.ndarray], ids: list[pa.Array]) -> list[str]:
    """Numbers that look like measurements: not flags, row numbers, parts of the date or properties of a series."""
    series = combine([codes_of(column) for column in ids]) if ids else None

    def is_measured(name: str, values: np.ndarray) -> bool:
        known = values[np.isfinite(values)]
        is_flag = np.isin(known, (0, 1)).all()
        is_counter = words(name)[0] in ("", "no") and (np.diff(known) == 1).all()
        is_fixed = series is not None and (pd.Series(values).groupby(series).std().fillna(0) == 0).all()
        is_label = set(words(name)) <= CALENDAR_WORDS | {"of"} or words(name)[-1] in ("id", "code", "key")
        return not (is_flag or is_counter or is_fixed or is_label)

    named = [name for name in numbers if name.lower() in ("y", "target")]
    return named or [name for name, values in numbers.items() if is_measured(name, values)] or list(numbers)


def guess_markers(columns: Sequence[tuple[pa.Array, np.ndarray]]) -> list[float | str]:
    """From columns and their numbers: customary markers far outside the other values, and signs such as `..`."""
    numbers, signs = set(), set()
    for column, values in columns:
        distinct = np.unique(values[np.isfinite(values)]).astype(np.float32)
        others = distinct[~np.isin(distinct, np.array(MARKERS, np.float32))]
        for marker in (each for each in MARKERS if np.float32(each) in distinct and len(others)):
            distance = max(others.min() - marker, marker - others.max())
            # A lone 999 may be a large order, but no sale is -9999.
            is_plain = marker < -900 or (len(distinct) > 10 and (values.astype(np.float32) == marker).sum() > 1)
            if is_plain and distance > max(abs(marker) / 2, np.ptp(others) / 2):
                numbers.add(marker)
        if is_text(column.type):
            texts = column.unique().drop_null()
            texts = texts.filter(np.asarray(tidy(texts).is_valid()) & ~spells_number(texts)).to_pylist()
            signs |= {text for text in texts if re.fullmatch(r"[.:*…/xX-]+|n/?d|missing", text)}
    return [*sorted(numbers), *sorted(signs)]


def is_row_number(name: str, column: pa.Array) -> bool:
    """Such as a stored pandas index, even if the rows were shuffled, filtered or joined since."""
    if not is_written(column.type) or not re.fullmatch(ROW_NUMBER, name.strip(), re.IGNORECASE):
        return False
    numbers = whole_numbers(as_text(column))
    is_nameless = name.startswith("Unnamed") or (name == "index" and numbers.min() == 0)
    return bool(numbers.min() != NO_NUMBER and (is_nameless or len(np.unique(numbers)) == len(numbers)))


def is_id_name(name: str) -> bool:
    return words(name)[-1] in ID_WORDS | {"nbr"}


def _nameless(ids: Sequence[pa.Array]) -> int:
    """How many rows ingest would set aside. A part of a compound id may be blank if it is text."""
    if not any(column.null_count for column in ids):
        return 0
    blank = np.array([np.asarray(column.is_null()) for column in ids])
    return int((blank.all(axis=0) | blank[[not is_text(column.type) for column in ids]].any(axis=0)).sum())


def codes_of(column: pa.Array) -> np.ndarray:
    return column.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)


def combine(codes: Sequence[np.ndarray]) -> np.ndarray:
    """One code for each combination that occurs."""
    combined = codes[0]
    for more in codes[1:]:
        combined = codes_of(pa.array(combined * (more.max() + 1) + more))
    return combined
