"""Time columns of any type as instants, and what type and zone they are given back in."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import DAY, from_wall, to_wall
from ..core.data_config import DataConfig
from ..core.errors import InputError
from .dates import NO_TIME, parse_clock, parse_times, settle_order, spelling_of
from .numbers import is_number, is_text


@dataclass(frozen=True)
class TimeStyle:
    zone: str | None = None
    storage: str = "timestamp[us]"
    spelling: str | None = None
    order: str | None = None


def is_written(kind: pa.DataType) -> bool:
    return is_text(kind) or is_number(kind)


def time_style(kinds: Sequence[pa.DataType], sample: pa.Array, data: DataConfig, order: str | None) -> TimeStyle:
    """One style for the types that the files have. `sample` holds some of the values that are text or digits."""
    name = data.time[0]
    for kind in kinds:
        if not (is_written(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
            raise InputError(f"Column `{name}` holds {kind}, not dates or times. Check `data.time`.")
    zones = {getattr(kind, "tz", None) for kind in kinds if not is_written(kind)}
    if len(sample):
        written = parse_times(sample, order)
        zoned = written.offset != NO_TIME
        # Daily values at one local clock time need no zone, and in UTC they would move with every clock change.
        daily = len(np.unique(written.wall[zoned] % DAY)) == 1 and zoned.sum() > 1 and written.offset[zoned].any()
        zones.add("UTC" if zoned.any() and (data.timezone or not daily) else None)
    if len(zones) > 1 and not data.timezone:
        found = " and ".join(sorted(zone or "no zone" for zone in zones))
        raise InputError(f"Column `{name}` has {found} in different files. Set `data.timezone` to the zone to use.")
    zone = data.timezone or next(iter(zones), None)

    if len(data.time) == 1 and all(map(pa.types.is_integer, kinds)) and len(sample):
        spelling = spelling_of(sample[len(sample) // 2].as_py())
        if spelling:
            return TimeStyle(zone, str(kinds[0]) if len(set(kinds)) == 1 else "int64", spelling)
    if len(data.time) == 1 and kinds and all(map(pa.types.is_date, kinds)) and not zone:
        return TimeStyle(None, str(kinds[0]))
    units = [getattr(kind, "unit", "us") for kind in kinds] or ["us"]
    return TimeStyle(zone, f"timestamp[{max(units, key=['s', 'ms', 'us', 'ns'].index)}]", order=order)


def to_instants(columns: Sequence[pa.Array], names: Sequence[str], style: TimeStyle, needed: np.ndarray) -> np.ndarray:
    """NO_TIME where there is none. An unreadable time is an error in the `needed` rows, those that hold a value."""
    parts = min(len(columns), 3) if len(columns) > 2 or (len(columns) == 2 and _is_year(columns[0])) else 1
    date = _join(columns[:parts], names[1]) if parts > 1 else columns[0]
    instants = _first(date, "`, `".join(names[:parts]), style, needed)
    if len(columns) == parts:
        return instants
    clock = _second(columns[-1], names[-1], needed)
    known = (instants != NO_TIME) & (clock != NO_TIME)
    midnight = to_wall(np.where(known, instants, 0), style.zone) // DAY * DAY
    return np.where(known, from_wall(midnight + np.where(known, clock, 0), style.zone), NO_TIME)


def _is_year(column: pa.Array) -> bool:
    if not is_written(column.type):
        return False
    return bool(pc.any(pc.match_substring_regex(as_text(column.unique()), r"^\d{4}$")).as_py())


def _join(parts: Sequence[pa.Array], second: str) -> pa.Array:
    """A date from a year and a month and perhaps a day. Only its name tells a quarter or a week from a month."""
    texts = [as_text(part) for part in parts]
    kind = re.search(r"(?P<q>quarter|qtr|^q$)|(?P<w>week|^wk$)|(?P<month>mon|^mo$|^m$|^mm$|mes|mois)", second.lower())
    if kind is None and len(parts) == 2:
        raise InputError(f"After a year, `data.time` needs a column named month, quarter or week, not `{second}`.")
    if kind and kind.lastgroup != "month":
        texts[1] = pc.replace_substring_regex(texts[1], r"^(\d)", rf"{kind.lastgroup}\1")
    return pc.binary_join_element_wise(*texts, "-")


def _first(column: pa.Array, name: str, style: TimeStyle, needed: np.ndarray) -> np.ndarray:
    if not is_written(column.type):
        zone = getattr(column.type, "tz", None)
        if zone and not style.zone:
            raise InputError(f"Column `{name}` has a zone in some files only. Set `data.timezone` to the zone to use.")
        micros = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64()).fill_null(NO_TIME).to_numpy()
        return micros if zone else _localise(micros, style.zone)
    distinct = column.dictionary_encode(null_encoding="encode")
    texts = as_text(distinct.dictionary)
    written = parse_times(texts, style.order)
    if style.order is None and (written.wall == NO_TIME).any():
        written = parse_times(texts, settle_order([texts], name)[0])
    _require_read(texts, written.wall, distinct.indices, needed, name, "a date such as 2024-01-31 or 2024-01-31 18:00")
    instants = _localise(written.wall, style.zone)
    if style.zone:
        zoned = (written.offset != NO_TIME) & (written.wall != NO_TIME)
        instants = np.where(zoned, written.wall - written.offset, instants)
        if style.spelling and "%" not in style.spelling:  # Unix times are absolute already
            instants = written.wall
    return instants[distinct.indices]


def _second(column: pa.Array, name: str, needed: np.ndarray) -> np.ndarray:
    if pa.types.is_duration(column.type):
        return column.cast(pa.duration("us"), safe=False).cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.time64("us"), safe=False)
    distinct = column.dictionary_encode(null_encoding="encode")
    texts = as_text(distinct.dictionary)
    clock = parse_clock(texts)
    _require_read(texts, clock, distinct.indices, needed, name, "an hour from 0 to 24 or a time such as 18:30")
    return clock[distinct.indices]


def as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):  # whole numbers that a null turned into floats
        column = pc.if_else(pc.is_finite(column), column, None)
        if pc.all(pc.equal(pc.floor(column), column)).as_py():
            column = column.cast(pa.int64(), safe=False)
    return column.cast(pa.string())


def _localise(wall: np.ndarray, zone: str | None) -> np.ndarray:
    if zone is None:
        return wall
    known = wall != NO_TIME
    return np.where(known, from_wall(np.where(known, wall, 0), zone), NO_TIME)


def _require_read(
    texts: pa.Array, times: np.ndarray, codes: pa.Array, needed: np.ndarray, name: str, expected: str
) -> None:
    # Without a digit it is no attempt at a time, but a blank or a label such as "Total".
    unread = (times == NO_TIME) & np.asarray(pc.match_substring_regex(texts, "[1-9]").fill_null(False))
    if unread.any() and (rows := np.flatnonzero(unread[codes] & needed)).size:
        text = texts[codes[int(rows[0])].as_py()].as_py()
        raise InputError(
            f"Column `{name}` holds {text[:40]!r}, which is not {expected}. "
            "Mend it, or check `data.time` and `data.date_order`."
        )
