"""Guessing from some rows which columns are the id and the targets."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import InputError
from ..readers.cells.names import words
from ..readers.cells.numbers import is_marker, is_number, is_text, settle_decimal, share_of_numbers, to_numbers
from ..readers.cells.time_parts import NO_NUMBER, whole_numbers
from ..readers.values.times import as_text, is_written
from .markers import signs_in

CALENDAR_WORDS = {"year", "yr", "quarter", "month", "mnth", "week", "day", "weekday", "dayofweek", "hour", "hr"}
CALENDAR_WORDS |= {"season", "seasons", "wday"}
ID_WORDS = {"id", "key", "code", "series", "sku", "store", "item", "product", "station", "site", "sensor", "meter"}
ROW_NUMBER = r"index|unnamed: \d+|row[ _]?(id|names?|number)?|instant|level_0"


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
        elif is_text(column.type):
            signs = signs_in(column[:50_000])
            column = pc.if_else(is_marker(column, signs), None, column) if signs else column
            if not share_of_numbers(column.drop_null()[:50_000]) >= least:
                continue
            try:
                numbers[name] = to_numbers(column, name, [], settle_decimal([column], delimiter)[0])
            except InputError:
                texts = pc.replace_substring(column.cast(pa.string()), ",", ".").to_pandas()
                numbers[name] = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    return numbers


def guess_targets(numbers: dict[str, np.ndarray], ids: list[pa.Array]) -> list[str]:
    """Numbers that look like measurements, and are no properties of a series."""
    series = combine([codes_of(column) for column in ids]) if ids else None

    def varies(values: np.ndarray) -> bool:
        return series is None or not (pd.Series(values).groupby(series).std().fillna(0) == 0).all()

    named = [name for name in numbers if name.lower() in ("y", "target")]
    measured = [name for name, values in numbers.items() if is_measured(name, values) and varies(values)]
    return named or measured or list(numbers)


def is_measured(name: str, values: np.ndarray) -> bool:
    """Not so flags, row numbers, parts of the date and codes."""
    known = values[np.isfinite(values)]
    is_flag = np.isin(known, (0, 1)).all()
    is_counter = words(name)[0] in ("", "no") and (np.diff(known) == 1).all()
    return not (is_flag or is_counter or is_calendar_name(name) or words(name)[-1] in ("id", "code", "key"))


def is_calendar_name(name: str) -> bool:
    return set(words(name)) <= CALENDAR_WORDS | {"of"}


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
