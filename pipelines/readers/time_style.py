"""How the input writes its times, settled once from a look at the files."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.calendar import COUNT, DAY, HOUR, to_wall
from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.frequency import parse_frequency
from .dates import NO_TIME, parse_times, settle_order, spelling_of, summary_labels
from .numbers import is_text
from .time_parts import part_named, settle_periods, settle_weeks, whole_numbers
from .times import TimeStyle, as_text, is_written, is_year, to_instants, year_and_week

OFFSET = r"\+(0[1-9]|1\d)(:?\d\d)?$|-(0[1-9]|1\d):?\d\d$"  # that is not zero
JUDGED_BATCHES = 500

# scan(count, accept) yields batches of the first `count` time columns, from files whose stored type is accepted.
TimeScan = Callable[[int, Callable[[pa.DataType], bool]], Iterator[list[pa.Array]]]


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
