"""Time columns of any type as instants, and how the input writes them, which is settled once."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import COUNT, DAY, HOUR, SECOND, from_wall, show, to_wall
from ...core.data_config import DataConfig
from ...core.errors import InputError
from ...core.frequency import parse_frequency
from ..cells.dates import NO_TIME, parse_clock, parse_times, settle_order, spelling_of, summary_labels
from ..cells.numbers import is_number, is_text, narrow
from ..cells.time_parts import (
    NO_NUMBER,
    Periods,
    no_such_week,
    part_named,
    settle_periods,
    settle_weeks,
    week_starts,
    whole_numbers,
)

OFFSET = r"\+(0[1-9]|1\d)(:?\d\d)?$|-(0[1-9]|1\d):?\d\d$"  # that is not zero
JUDGED_BATCHES = 500

# scan(count, accept) yields batches of the first `count` time columns, from files whose stored type is accepted.
TimeScan = Callable[[int, Callable[[pa.DataType], bool]], Iterator[list[pa.Array]]]


@dataclass(frozen=True)
class TimeStyle:
    zone: str | None = None
    storage: str = "timestamp[us]"  # the Arrow type that times are given back in
    spelling: str | None = None  # of integer times: a strftime format, the unit of a Unix time, or COUNT
    order: str | None = None  # of day, month and year, as in `data.date_order`
    weeks: str | None = None  # the rule, if times are a year and a week
    periods: Periods | None = None  # if the last time column numbers the parts of a day
    hides_offsets: bool = False  # whether the zone is UTC only because offsets such as +10:00 name none
    summaries: str | None = None  # a pattern for times that are set aside, such as the years among months

    def show(self, instant: int) -> str:
        return show(instant, self.zone, self.spelling)

    def require_local_days(self, user: str) -> None:
        if self.hides_offsets:
            raise InputError(
                f"The times have offsets but no zone, and {user} needs to know when the days to come begin. "
                "Set `data.timezone` to the zone of the calendar, such as Europe/Berlin or UTC."
            )


def is_written(kind: pa.DataType) -> bool:
    """Text or numbers, which have to be parsed to give a time."""
    return is_text(kind) or is_number(kind)


def to_instants(columns: Sequence[pa.Array], names: Sequence[str], style: TimeStyle, needed: np.ndarray) -> np.ndarray:
    """NO_TIME where there is none. An unreadable time is an error in the `needed` rows, those that hold a value."""
    if style.spelling == COUNT:
        return _read_counts(columns[0], names[0], needed)
    if style.weeks:
        return _localise(_read_weeks(columns, style.weeks, needed), style.zone)
    # How many columns hold the date. One more may hold the time of day.
    parts = min(len(columns), 3) if len(columns) > 2 or (len(columns) == 2 and is_year(columns[0])) else 1
    date = _join_date(columns[:parts], names[1]) if parts > 1 else columns[0]
    instants = _read_dates(date, "`, `".join(names[:parts]), style, needed)
    if len(columns) == parts:
        return instants
    known = instants != NO_TIME
    midnight = to_wall(np.where(known, instants, 0), style.zone) // DAY * DAY
    if style.periods:
        texts = as_text(columns[-1])
        times = style.periods.instants(midnight, whole_numbers(texts), style.zone)
        expected = "a period of its day (if the clocks change on that day, set `data.timezone`)"
        _require_read(texts, times, pa.array(np.arange(len(texts))), needed & known, names[-1], expected)
        return np.where(known, times, NO_TIME)
    clock = _read_times_of_day(columns[-1], names[-1], needed)
    known &= clock != NO_TIME
    return np.where(known, from_wall(midnight + np.where(known, clock, 0), style.zone), NO_TIME)


def is_year(column: pa.Array) -> bool:
    if not is_written(column.type):
        return False
    return bool(pc.any(pc.match_substring_regex(as_text(column.unique()), r"^\d{4}([.,]0+)?$")).as_py())


def year_and_week(columns: Sequence[pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    """From two columns, or from one such as 202453."""
    numbers = [whole_numbers(as_text(column)) for column in columns]
    return (numbers[0], numbers[1]) if len(numbers) == 2 else np.divmod(numbers[0], 100)


def _read_weeks(columns: Sequence[pa.Array], rule: str, needed: np.ndarray) -> np.ndarray:
    years, weeks = year_and_week(columns)
    starts = week_starts(years, weeks, rule)
    if (rows := np.flatnonzero((starts == NO_TIME) & (years > 0) & (weeks != NO_NUMBER) & needed)).size:
        raise no_such_week(years[rows[0]], weeks[rows[0]], rule)
    return starts


def _read_counts(column: pa.Array, name: str, needed: np.ndarray) -> np.ndarray:
    distinct = column.dictionary_encode(null_encoding="encode")
    texts = as_text(distinct.dictionary)
    digits = pc.struct_field(pc.extract_regex(texts, r"^(?P<n>-?\d{1,11})(?:\.0)?$"), "n")
    instants = pc.multiply(digits.cast(pa.int64()), SECOND).fill_null(NO_TIME).to_numpy()
    _require_read(texts, instants, distinct.indices, needed, name, "a whole number like the others")
    return instants[distinct.indices]


def _join_date(parts: Sequence[pa.Array], second_name: str) -> pa.Array:
    """A date from a year, a month or a quarter, and perhaps a day."""
    texts = [pc.replace_substring_regex(as_text(part), r"[.,]0+$", "") for part in parts]
    kind = part_named(second_name)
    if kind is None and len(parts) == 2:
        raise InputError(f"After a year, `data.time` needs a column named month, quarter or week, not `{second_name}`.")
    if kind and kind != "month":
        texts[1] = pc.replace_substring_regex(texts[1], r"^(\d)", rf"{kind[0]}\1")
    has_year = pc.match_substring_regex(texts[0], r"\d")  # a row of totals has a word there, and a sum of months
    return pc.if_else(has_year, pc.binary_join_element_wise(*texts, "-"), None)


def _read_dates(column: pa.Array, name: str, style: TimeStyle, needed: np.ndarray) -> np.ndarray:
    if not is_written(column.type):
        zone = getattr(column.type, "tz", None)
        if zone and not style.zone:
            raise InputError(f"Column `{name}` has a zone in some files only. Set `data.timezone` to the zone to use.")
        micros = column.cast(pa.timestamp("us", zone), safe=False).cast(pa.int64())
        micros = (micros.fill_null(NO_TIME) if micros.null_count else micros).to_numpy()
        return micros if zone else _localise(micros, style.zone)
    distinct = column.dictionary_encode(null_encoding="encode")
    texts = as_text(distinct.dictionary)
    if style.summaries:
        texts = pc.if_else(pc.match_substring_regex(texts, style.summaries), None, texts)
    written = parse_times(texts, style.order)
    if style.order is None and (written.wall == NO_TIME).any():
        written = parse_times(texts, settle_order([texts], name))
    _require_read(texts, written.wall, distinct.indices, needed, name, "a date such as 2024-01-31 or 2024-01-31 18:00")
    instants = _localise(written.wall, style.zone)
    if style.zone:
        zoned = (written.offset != NO_TIME) & (written.wall != NO_TIME)
        instants = np.where(zoned, written.wall - written.offset, instants)
        if style.spelling and "%" not in style.spelling:  # Unix times are absolute already
            instants = written.wall
    return instants[distinct.indices]


def _read_times_of_day(column: pa.Array, name: str, needed: np.ndarray) -> np.ndarray:
    if pa.types.is_duration(column.type):
        return column.cast(pa.duration("us"), safe=False).cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    if pa.types.is_timestamp(column.type):
        column = column.cast(pa.time64("us"), safe=False)
    distinct = column.dictionary_encode(null_encoding="encode")
    texts = as_text(distinct.dictionary)
    clock = parse_clock(texts)
    expected = "an hour from 0 to 24, a time such as 18:30, or the number of a period as long as `data.frequency`"
    _require_read(texts, clock, distinct.indices, needed, name, expected)
    return clock[distinct.indices]


def as_text(column: pa.Array) -> pa.Array:
    if pa.types.is_floating(column.type):  # whole numbers that a null turned into floats
        column = pc.if_else(pc.is_finite(column), column, None)
        if pc.all(pc.equal(pc.floor(column), column)).as_py():
            column = column.cast(pa.int64(), safe=False)
    return narrow(column.cast(pa.string()))


def _localise(wall: np.ndarray, zone: str | None) -> np.ndarray:
    if zone is None:
        return wall
    known = wall != NO_TIME
    return np.where(known, from_wall(np.where(known, wall, 0), zone), NO_TIME)


def _require_read(
    texts: pa.Array, times: np.ndarray, codes: pa.Array, needed: np.ndarray, name: str, expected: str
) -> None:
    # Without a digit it is no attempt at a time, but a blank or a label such as "Total".
    unread = times == NO_TIME
    if unread.any():
        unread &= np.asarray(pc.match_substring_regex(texts, "[1-9]").fill_null(False))
    if unread.any() and (rows := np.flatnonzero(unread[codes] & needed)).size:
        text = texts[codes[int(rows[0])].as_py()].as_py()
        raise InputError(
            f"Column `{name}` holds {text[:40]!r}, which is not {expected}. "
            "Mend it, or check `data.time` and `data.date_order`."
        )


def settle_time_style(kinds: Sequence[pa.DataType], scan: TimeScan, data: DataConfig) -> tuple[TimeStyle, list[str]]:
    """`kinds` are the types that the first time column has in the files."""
    name = data.time[0]
    for kind in kinds:
        if not (is_written(kind) or pa.types.is_timestamp(kind) or pa.types.is_date(kind)):
            raise InputError(f"Column `{name}` holds {kind}, not dates or times. Check `data.time`.")
    samples = [as_text(batch[0].unique()) for batch in islice(scan(1, is_written), 3)]
    sample = pa.concat_arrays([pa.array([], pa.string()), *samples]).unique().drop_null()
    are_integers = len(data.time) == 1 and all(map(pa.types.is_integer, kinds)) and len(sample) > 0
    integers = str(kinds[0]) if are_integers and len(set(kinds)) == 1 else "int64"
    if len(data.time) == 1 and all(map(is_written, kinds)) and _is_count(sample):
        if data.frequency or data.timezone:
            key = "frequency" if data.frequency else "timezone"
            raise InputError(f"Column `{name}` is a count, which has no calendar. Remove `data.{key}`, or give dates.")
        return TimeStyle(storage="int64", spelling=COUNT), []
    if _has_weeks(sample, data):
        batches = (year_and_week(columns) for columns in scan(len(data.time), is_written))
        return TimeStyle(data.timezone, weeks=data.weeks or settle_weeks(batches, data.time)), []

    order: str | None = data.date_order
    if not order and any(map(is_text, kinds)):
        order = settle_order((batch[0] for batch in scan(1, is_text)), name)
    if data.timezone:
        _require_named_zone(sample, data.timezone, name)
    has_offsets = not data.timezone and _has_offsets(sample, scan, order)
    zone = _zone(kinds, sample, data, order, has_offsets)
    if are_integers and (spelling := spelling_of(sample[len(sample) // 2].as_py())):
        return TimeStyle(zone, integers, spelling), []
    if len(data.time) == 1 and kinds and all(map(pa.types.is_date, kinds)) and not zone:
        return TimeStyle(None, str(kinds[0])), []
    units = [getattr(kind, "unit", "us") for kind in kinds] or ["us"]
    storage = f"timestamp[{max(units, key=['s', 'ms', 'us', 'ns'].index)}]"
    style = TimeStyle(zone, storage, order=order, hides_offsets=has_offsets and zone is not None)
    if len(data.time) == 4 or (len(data.time) == 2 and not is_year(sample)):
        periods, doubts = settle_periods(_days_and_numbers(scan, data, style), data, zone)
        return replace(style, periods=periods), doubts
    if len(data.time) == 1 and (summaries := summary_labels(sample)):
        example = sample.filter(pc.match_substring_regex(sample, summaries))[0]
        warning = f"Column `{name}` mixes periods. The shortest are read, and rows such as `{example}` are set aside."
        return replace(style, summaries=summaries), [warning]
    return style, []


def _is_count(sample: pa.Array) -> bool:
    """Whole numbers that start low and are no years, such as 1, 2, 3."""
    sample = sample.filter(pc.match_substring_regex(sample, r"\d"))
    if not len(sample) or not pc.all(pc.match_substring_regex(sample, r"^-?\d{1,10}(\.0)?$")).as_py():
        return False
    numbers = sample.cast(pa.float64()).to_numpy()
    if np.median(numbers) >= 100_000 and len(numbers) < np.ptp(numbers) / 2:  # faulty dates such as 20241301
        return False
    return bool((numbers < 1000).sum() > 1 or np.mean(parse_times(sample, None).wall == NO_TIME) > 0.9)


def _has_weeks(sample: pa.Array, data: DataConfig) -> bool:
    """A year and a week in two columns, or in one as 202453."""
    if len(data.time) > 2 or part_named(data.time[-1]) != "week":
        return False
    if len(data.time) == 2:
        return is_year(sample)
    numbers = whole_numbers(sample)
    numbers = numbers[numbers > 0]
    return bool(len(numbers) and ((numbers > 100_000) & (numbers < 300_000)).all() and (numbers % 100 > 12).any())


def _require_named_zone(sample: pa.Array, zone: str, name: str) -> None:
    """Times marked `(CET)` are read as local ones, which they are only in that zone."""
    named = pc.struct_field(pc.extract_regex(pc.utf8_upper(sample), r"\((?P<zone>[WCE]E)S?T[/)]"), "zone").drop_null()
    winter = np.array(["2024-01-15"], "M8[us]").astype(np.int64)
    if len(named) and (to_wall(winter, zone) - winter)[0] != "WCE".index(named[0].as_py()[0]) * HOUR:
        raise InputError(
            f"Column `{name}` holds times in {named[0]}T, which would be taken to be in {zone}. "
            f"Set `data.timezone` to a zone that keeps {named[0]}T, or remove it."
        )


def _has_offsets(sample: pa.Array, scan: TimeScan, order: str | None) -> bool:
    """Other than zero. A file from London shows that only when it reaches the summer."""
    offsets = parse_times(sample, order).offset if len(sample) else np.zeros(0, np.int64)
    if (offsets == NO_TIME).all() or offsets[offsets != NO_TIME].any():
        return bool((offsets != NO_TIME).any())
    endings = (pc.utf8_slice_codeunits(as_text(batch[0]), -6).unique() for batch in scan(1, is_text))
    return any(pc.any(pc.match_substring_regex(each, OFFSET)).as_py() for each in islice(endings, JUDGED_BATCHES))


def _bins_whole_days(data: DataConfig) -> bool:
    return bool(data.aggregate and data.frequency and parse_frequency(data.frequency).unit != "microsecond")


def _zone(
    kinds: Sequence[pa.DataType], sample: pa.Array, data: DataConfig, order: str | None, has_offsets: bool
) -> str | None:
    zones = {getattr(kind, "tz", None) for kind in kinds if not is_written(kind)}
    if len(sample):
        written = parse_times(sample, order)
        zoned = written.offset != NO_TIME
        # Days go by the clock that each row is written in. That needs no zone, and holds for stores in several.
        is_daily = _bins_whole_days(data) or (len(np.unique(written.wall[zoned] % DAY)) == 1 and zoned.sum() > 1)
        zones.add("UTC" if zoned.any() and not (is_daily and has_offsets) else None)
    if len(zones) > 1 and not data.timezone:
        found = " and ".join(sorted(zone or "no zone" for zone in zones))
        raise InputError(
            f"Column `{data.time[0]}` has {found} in different files. Set `data.timezone` to the zone to use."
        )
    return data.timezone or next(iter(zones), None)


def _days_and_numbers(scan: TimeScan, data: DataConfig, style: TimeStyle) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The midnight of each row and the number in its last time column, unless that holds times of day."""
    for *date, last in scan(len(data.time), lambda _: True):
        if not is_written(last.type) or ((numbers := whole_numbers(as_text(last))) < 0).all():
            return
        instants = to_instants(date, data.time[:-1], style, np.zeros(len(last), bool))
        known = instants != NO_TIME
        yield to_wall(instants[known], style.zone) // DAY * DAY, numbers[known]
