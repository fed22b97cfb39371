"""Guessing from some rows which columns are the time, the id and the targets."""

import re
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import DAY
from ..core.errors import InputError
from ..readers.dates import NO_TIME, ORDERS, parse_clock, parse_times
from ..readers.numbers import is_number, is_text, settle_decimal, share_of_numbers, to_numbers
from ..readers.times import as_text, is_written

TIME_WORDS = {"date", "time", "datetime", "timestamp", "ts", "ds", "dt", "day", "week", "month", "year", "period"}
TIME_WORDS |= {"datum", "fecha", "epoch", "yyyymm", "yyyymmdd", "yearmonth"}
HOUR_WORDS = {"hour", "hr", "hh", "he", "time"}
CALENDAR_WORDS = {"year", "yr", "quarter", "month", "mnth", "week", "day", "weekday", "dayofweek", "hour", "hr"}
ID_WORDS = {"id", "key", "code", "series", "sku", "store", "item", "product", "station", "site", "sensor", "meter"}
MARKERS = (-99999, -9999, -999.9, -999, -200, -99.9, -99, 999, 999.9, 9999, 99999)


def words(name: str) -> list[str]:
    return re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()) or [""]


def guess_time(columns: dict[str, pa.Array]) -> list[str]:
    """The column with the most distinct times, and one for the time of day if it has none."""
    plain = {name.strip().lower(): name for name in columns}
    found = {name: _times(name, column) for name, column in columns.items()}
    found = {name: times for name, times in found.items() if len(times)}
    if set(found) <= {plain.get("year")} and "year" in plain:
        parts = ["year", "month", "day", "hour"] if "month" in plain else ["year", "week"]
        parts = ["year", "quarter"] if parts[1] not in plain else parts
        count = next((index for index, part in enumerate(parts) if part not in plain), len(parts))
        return [plain[part] for part in parts[:count]]
    if not found:
        raise InputError(
            f"No column looks like dates or times. Found: {', '.join(columns)[:600]}. "
            "Nightcast needs a header, and one row per series and time."
        )
    date = max(found, key=lambda name: (bool(TIME_WORDS & set(words(name))), len(found[name])))
    if re.match(r"\d", date) and len(date) > 3 and len(_times("date", pa.array([date]))):
        raise InputError(f"The first line holds data, such as {date}. Add a header with a name for each column.")
    clocks = [name for name, column in columns.items() if name != date and _is_clock(name, column)]
    return [date] if (found[date] % DAY).any() else [date, *clocks[:1]]


def guess_ids(columns: dict[str, pa.Array], time: list[str], numbers: dict[str, np.ndarray]) -> list[str]:
    """The columns that make the times unique with the fewest series."""
    times = _combine([_codes(columns[name]) for name in time])
    rows, distinct_times = len(times), times.max() + 1
    candidates = {}
    for name, column in columns.items():
        values = numbers.get(name, np.zeros(1))
        if name in time or (values[np.isfinite(values)] % 1).any() or column.null_count > rows / 2:
            continue
        codes = _codes(column)
        # A value of an id recurs at a good share of the times. A value of a count does not.
        recurs = _combine([codes, times]).max() + 1 >= 0.3 * distinct_times * (codes.max() + 1)
        if (codes.max() < rows / 2 or distinct_times == 1) and (name not in numbers or is_id_name(name) or recurs):
            candidates[name] = codes
    names = sorted(candidates, key=lambda name: (not is_id_name(name), name in numbers))[:8]
    outright = [name for name in names[:1] if words(name)[-1] == "id" and name not in numbers]
    if distinct_times > 0.98 * rows:
        return outright

    def rank(chosen: Sequence[str]) -> tuple[float, ...]:
        series = _combine([np.zeros(rows, np.int64), *(candidates[name] for name in chosen)])
        unique = (_combine([series, times]).max() + 1 - sum(columns[name].null_count for name in chosen)) / rows
        unlikely = sum(name in numbers and not is_id_name(name) for name in chosen)
        if unique < 0.98:  # events or repeats, which a count would only seem to tell apart
            return False, -unlikely, round(unique, 1), -len(chosen), -series.max()
        return True, -unlikely, unique > 0.9995, -series.max(), -len(chosen)

    best: Sequence[str] = ()
    for size in range(1, 5):
        best = max([best, *combinations(names, size)], key=rank)
        if rank(best)[:3] == (True, 0, True):
            break
    return [name for name in columns if name in best]


def guess_numbers(columns: dict[str, pa.Array], delimiter: str | None) -> dict[str, np.ndarray]:
    """The values of every column that holds numbers. Cells that do not are NaN: ingest will name them."""
    numbers = {}
    for name, column in columns.items():
        if is_number(column.type) and column.null_count < len(column):
            numbers[name] = to_numbers(column, name, [], None)
        elif is_text(column.type) and share_of_numbers(column[:50_000]) >= 0.9:
            try:
                numbers[name] = to_numbers(column, name, [], settle_decimal([column], delimiter)[0])
            except InputError:
                texts = pc.replace_substring(column.cast(pa.string()), ",", ".").to_pandas()
                numbers[name] = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    return numbers


def guess_targets(numbers: dict[str, np.ndarray], ids: list[pa.Array]) -> list[str]:
    """Numbers that look like measurements: not flags, row numbers, parts of the date or properties of a series."""
    series = _combine([_codes(column) for column in ids]) if ids else None

    def is_measured(name: str, values: np.ndarray) -> bool:
        known = values[np.isfinite(values)]
        is_flag = np.isin(known, (0, 1)).all()
        is_counter = words(name)[0] in ("", "index", "unnamed", "no", "row", "instant") and (np.diff(known) == 1).all()
        is_fixed = series is not None and (pd.Series(values).groupby(series).std().fillna(0) == 0).all()
        is_label = set(words(name)) <= CALENDAR_WORDS | {"of"} or words(name)[-1] in ("id", "code", "key")
        return not (is_flag or is_counter or is_fixed or is_label)

    named = [name for name in numbers if name.lower() in ("y", "target")]
    return named or [name for name, values in numbers.items() if is_measured(name, values)] or list(numbers)


def guess_markers(columns: Sequence[np.ndarray]) -> list[float]:
    """Customary markers for a missing value that recur, far outside the other values."""
    found = set()
    for values in columns:
        distinct = np.unique(values[np.isfinite(values)])
        for marker in MARKERS if len(distinct) > 10 else ():
            others = distinct[distinct != marker]
            distance = max(others.min() - marker, marker - others.max())
            if (values == marker).sum() > 1 and distance > max(abs(marker) / 2, np.ptp(others) / 2):
                found.add(marker)
    return sorted(found)


def is_id_name(name: str) -> bool:
    return words(name)[-1] in ID_WORDS | {"nbr"}


def _times(name: str, column: pa.Array) -> np.ndarray:
    """The distinct times in a column; none if it does not look like times."""
    distinct, nothing = column.unique().drop_null(), np.zeros(0, np.int64)
    if pa.types.is_timestamp(column.type) or pa.types.is_date(column.type):
        local = pc.local_timestamp(distinct) if getattr(column.type, "tz", None) else distinct
        return local.cast(pa.timestamp("us"), safe=False).cast(pa.int64()).to_numpy()
    if not is_written(column.type) or not len(distinct):
        return nothing
    texts = as_text(distinct[:20_000])
    if share_of_numbers(texts) > 0.5:  # any count could be a year or a Unix time
        is_dated = pc.all(pc.match_substring_regex(texts, r"^(19|20)\d\d[01]\d[0-3]\d$")).as_py()
        if not (is_dated or set(words(name)) <= TIME_WORDS | {"key", "id", "unix"} or "date" in words(name)):
            return nothing
    times = max((parse_times(texts, order).wall for order in ORDERS), key=lambda wall: (wall != NO_TIME).sum())
    return times[times != NO_TIME] if np.mean(times != NO_TIME) > 0.8 else nothing


def _is_clock(name: str, column: pa.Array) -> bool:
    if pa.types.is_time(column.type):
        return True
    if not is_written(column.type) or not 1 < len(distinct := column.unique().drop_null()) <= 86_400:
        return False
    texts = as_text(distinct)
    suggests = words(name)[0] in HOUR_WORDS or pc.all(pc.match_substring(texts, ":")).as_py()
    return bool(suggests and np.mean(parse_clock(texts) != NO_TIME) > 0.9)


def _codes(column: pa.Array) -> np.ndarray:
    return column.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)


def _combine(codes: Sequence[np.ndarray]) -> np.ndarray:
    combined = codes[0]
    for more in codes[1:]:
        combined = _codes(pa.array(combined * (more.max() + 1) + more))
    return combined
