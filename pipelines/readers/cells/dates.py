"""Dates and times written as text or digits. Callers pass distinct values, which are few."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.calendar import DAY, HOUR, MINUTE, SECOND
from ...core.errors import InputError
from .numbers import narrow
from .time_ranges import clock_range_starts, range_starts

NO_TIME = np.iinfo(np.int64).min  # NaT
CLOCK = r"(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]\.?m\.?)?"
OFFSET = r"(?P<offset>z|utc|gmt|(?:utc|gmt)?[+-]\d\d(?::?\d\d)?)?"
DATE_AND_CLOCK = rf"^(?P<date>.{{5,}}?\d)(?:,? |t|_| at ){CLOCK} ?{OFFSET}$"
MONTHS = [  # in English, German, French, Spanish, Italian, Portuguese and Dutch
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre decembre diciembre dicembre dezembro desember",
]
# Three letters tell a month, except that juin and juillet need four.
MONTH_STARTS = ["|".join(re.findall(r"\b(?:jui\w|\w{3})", names)) for names in MONTHS]
RESPELLINGS = [
    (r"^'|^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", ""),
    (r"(\d)(st|nd|rd|th)\b", r"\1"),
    (r"^(\d{8})\.0$", r"\1"),
    (r"[\s\pZ/.,_年月日-]+(de )?", "-"),
    (r"-$", ""),
]
WORD_RESPELLINGS = [
    *[
        (rf"(^|-|\d)({names})\pL*", rf"\1-{pd.Timestamp(2000, month, 1).month_name()[:3]}-")
        for month, names in enumerate(MONTH_STARTS, 1)
    ],
    *[(rf"^(\d{{4}})-?q{n + 1}$|^q{n + 1}-?(\d{{4}})$", rf"\1\2-{3 * n + 1}") for n in range(4)],
    (r"^(\d{4})-?[sh]1$", r"\1-1"),  # half-years
    (r"^(\d{4})-?[sh]2$", r"\1-7"),
    (r"^(\d{4})-?m(\d\d?)(?:d(\d\d))?$", r"\1-\2-\3"),
    (r"^(\d{4})-?w(\d\d?)$", r"\1-w\2-1"),
]
LONG_PERIODS = [r"^\d{4}$", r"^\d{4}\W?[SHsh][12]$", r"^\d{4}\W?[Qq][1-4]$|^[Qq][1-4]\W?\d{4}$"]
DASHES = [(r"-+", "-"), (r"^-|-$", "")]
DIGITS = {4: "%Y", 6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
UNIX = {9: "s", 10: "s", 12: "ms", 13: "ms", 15: "us", 16: "us", 18: "ns", 19: "ns"}
SPREADSHEET_1970 = 25569  # the number that spreadsheets give 1 January 1970
FORMATS = ["%Y-%m-%d", "%d-%b-%Y", "%b-%d-%Y", "%Y-%b-%d", "%d-%b-%y", "%b-%d-%y", "%G-w%V-%u"]
MONTH_FORMATS = ["%Y-%m", "%m-%Y", "%b-%Y", "%Y-%b", "%b-%y"]
SHAPES = {"%Y": r"\d{4}", "%G": r"\d{4}", "%b": "[A-Za-z]+"}
ORDERS = {"dmy": ["%d-%m-%Y", "%d-%m-%y"], "mdy": ["%m-%d-%Y", "%m-%d-%y"], "ymd": ["%y-%m-%d"]}


@dataclass(frozen=True)
class Written:
    wall: np.ndarray  # NO_TIME where unreadable
    offset: np.ndarray  # from UTC; NO_TIME where none is written


def parse_times(texts: pa.Array, order: str | None) -> Written:
    """Dates such as 01/02/2024 need an `order`. All other spellings are read without one."""
    try:
        wall = texts.cast(pa.timestamp("us")).cast(pa.int64()).fill_null(NO_TIME).to_numpy()
        return Written(wall, np.full(len(texts), NO_TIME))
    except pa.ArrowInvalid:
        pass  # not all plain ISO 8601
    dates, parts = _split(texts)
    distinct = dates.dictionary_encode()
    days = _dates(distinct.dictionary, order)[distinct.indices]
    clock = np.where(parts.is_valid(), _clock(parts), 0)
    wall = np.where((days == NO_TIME) | (clock == NO_TIME), NO_TIME, days + clock)
    return Written(wall, _offsets(pc.struct_field(parts, "offset")))


def parse_in_any_order(texts: pa.Array) -> np.ndarray:
    """Wall times under the order that reads most of them. For telling times from other text, not for their values."""
    best = parse_times(texts, "dmy").wall
    if (best == NO_TIME).any() and pc.any(pc.match_substring_regex(texts, r"^\D*\d\d?\W+\d\d?\W+\d")).as_py():
        others = (parse_times(texts, order).wall for order in ("mdy", "ymd"))
        best = max(best, *others, key=lambda wall: (wall != NO_TIME).sum())
    return best


def parse_clock(texts: pa.Array) -> np.ndarray:
    """Microseconds since midnight, from an hour or a time of day."""
    texts = clock_range_starts(_lower(texts))
    texts = pc.replace_substring_regex(texts, r"^(\d\d?)(?:\.0)?( ?[ap]m)?$", r"\1:00\2")
    return _clock(pc.extract_regex(texts, f"^{CLOCK}$"))


def summary_labels(texts: pa.Array) -> str | None:
    """A pattern for the years, halves or quarters among distinct times that also give them in shorter periods."""
    found: list[str] = []
    for pattern in LONG_PERIODS:
        is_long = np.asarray(pc.match_substring_regex(texts, pattern))
        long = texts.filter(is_long)
        texts = texts.filter(~is_long)
        if 0 < len(long) < len(texts):
            starts = parse_in_any_order(long)
            if np.isin(starts[starts != NO_TIME], parse_in_any_order(texts)).any():
                found.append(pattern)
    return "|".join(found) or None


def spelling_of(digits: str) -> str | None:
    """How a whole number spells a time: a strftime format, or the unit of a Unix time."""
    if len(digits) in DIGITS and (len(digits) <= 8 or digits[:2] in ("19", "20")):
        return DIGITS[len(digits)]
    return UNIX.get(len(digits))


def settle_order(batches: Iterable[pa.Array], name: str) -> str | None:
    """The order of day, month and year. Reads on until it is plain; None if it does not matter."""
    dates = pa.array([], pa.string())
    readings: dict[str, np.ndarray] = {}
    for batch in batches:
        dates = pa.concat_arrays([dates, _split(batch.cast(pa.string()).unique())[0]]).unique()
        dates = dates.filter(pc.match_substring_regex(dates, r"^'?\d\d?[ /.-]+\d\d?[ /.-]+\d\d(\d\d)?\.?$"))
        if not len(dates):
            return None
        readings = {order: _dates(dates, order) for order in ORDERS}
        faults = {order: (days == NO_TIME).sum() for order, days in readings.items()}
        readings = {order: days for order, days in readings.items() if faults[order] == min(faults.values())}
        if len(readings) == 1 or min(faults.values()):
            return next(iter(readings))
        if len(dates) > 500:
            break
    if not readings:
        return None
    example = dates[len(dates) // 2].as_py()
    # Nearly every 31/01/24 is also a valid year-first date, but read so, a few months are spread over decades.
    spans = {order: np.ptp(days) for order, days in readings.items()}
    if spans.get("ymd", 0) > min(spans.values()) and (len(dates) > 31 or "-" not in example):
        del readings["ymd"]
    regular = [order for order, days in readings.items() if len(readings) == 1 or _is_regular(days)]
    if len(regular) == 1:
        return regular[0]
    raise InputError(
        f"Dates such as {example} in column `{name}` can be read in more than one order, and none of them settles it. "
        "Set `data.date_order` to dmy (day first), mdy (month first) or ymd."
    )


def _is_regular(days: np.ndarray) -> bool:
    gaps = np.diff(np.unique(days))
    return len(gaps) > 0 and bool(gaps.max() <= 5 * np.median(gaps))  # room for a long weekend


def _lower(texts: pa.Array) -> pa.Array:
    spaced = pc.replace_substring_regex(narrow(texts).fill_null(""), r"[\s\pZ]+", " ")
    return pc.utf8_lower(pc.utf8_trim_whitespace(spaced))


def _split(texts: pa.Array) -> tuple[pa.Array, pa.StructArray]:
    """The date of each text, and the groups of DATE_AND_CLOCK, which are null if it has no time of day."""
    texts = range_starts(_lower(texts))
    parts = pc.extract_regex(texts, DATE_AND_CLOCK)
    return pc.coalesce(pc.struct_field(parts, "date"), texts), parts


def _dates(texts: pa.Array, order: str | None) -> np.ndarray:
    days = _digits(texts)
    if (days != NO_TIME).all():
        return days
    has_words = pc.any(pc.match_substring_regex(texts, "[a-z]")).as_py()
    for pattern, replacement in [*RESPELLINGS, *(WORD_RESPELLINGS if has_words else ()), *DASHES]:
        texts = pc.replace_substring_regex(texts, pattern, replacement)
    for form in [*FORMATS, *ORDERS.get(order or "", []), *MONTH_FORMATS]:
        shape = re.sub("%.", lambda code: SHAPES.get(code[0], r"\d\d?"), form)  # strptime is slow to fail
        rows = (days == NO_TIME) & np.asarray(pc.match_substring_regex(texts, f"^{shape}$"))
        if rows.any():
            days[rows] = _strptime(texts.filter(rows), form)
    return days


def _digits(texts: pa.Array) -> np.ndarray:
    """Times that are one number: 20240131, a Unix time, or a spreadsheet's count of days."""
    days = np.full(len(texts), NO_TIME)
    texts = pc.replace_substring_regex(texts, r"^(\d{4,})\.0$", r"\1")
    lengths = np.where(pc.match_substring_regex(texts, r"^\d+$"), pc.utf8_length(texts), 0)
    for length in np.unique(lengths[lengths > 0]):
        rows = lengths == length
        spelling = spelling_of(texts.filter(rows)[0].as_py())
        if spelling and "%" in spelling:
            days[rows] = _strptime(texts.filter(rows), spelling)
        elif spelling:
            counts = texts.filter(rows).cast(pa.uint64()).to_numpy().astype(f"M8[{spelling}]")
            days[rows] = counts.astype("M8[us]").astype(np.int64)
    rows = np.asarray(pc.match_substring_regex(texts, r"^[2-6]\d{4}([.,]\d+)?$"))
    serial = pc.replace_substring(texts.filter(rows), ",", ".").cast(pa.float64()).to_numpy()
    days[rows] = np.round((serial - SPREADSHEET_1970) * (DAY // SECOND)).astype(np.int64) * SECOND
    return days


def _strptime(texts: pa.Array, form: str) -> np.ndarray:
    return pd.to_datetime(texts.to_pandas(), format=form, errors="coerce").to_numpy("M8[us]").astype(np.int64)


def _number(parts: pa.StructArray, name: str) -> np.ndarray:
    texts = pc.replace_substring(pc.struct_field(parts, name).fill_null(""), ",", ".")
    return pc.utf8_lpad(texts, 1, "0").cast(pa.float64()).to_numpy()


def _clock(parts: pa.StructArray) -> np.ndarray:
    hour, minute, second = (_number(parts, name) for name in ("hour", "minute", "second"))
    half = pc.struct_field(parts, "half").fill_null("")
    hour = np.where(pc.equal(half, ""), hour, hour % 12 + 12 * np.asarray(pc.starts_with(half, "p")))
    valid = np.asarray(parts.is_valid()) & (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(valid, np.round(hour * HOUR + minute * MINUTE + second * SECOND).astype(np.int64), NO_TIME)


def _offsets(texts: pa.Array) -> np.ndarray:
    parts = pc.extract_regex(texts, r"(?P<hour>\d\d):?(?P<minute>\d\d)?")
    size = (_number(parts, "hour") * HOUR + _number(parts, "minute") * MINUTE).astype(np.int64)
    texts = texts.fill_null("")
    return np.where(pc.equal(texts, ""), NO_TIME, np.where(pc.match_substring(texts, "-"), -size, size))
