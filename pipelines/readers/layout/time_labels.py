"""Column names that stand for times: `2024-01-31`, `Jan`, `h13`, `d_7`, or with a measure, `sales Jan 2024`."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa

from ...core.calendar import DAY
from ...core.errors import InputError
from ..cells.dates import MONTHS, NO_TIME, parse_in_any_order, parse_times, settle_order

Kind = Literal["date", "month", "number"]  # a number is a count, a quarter, a week, a day, or a time of day

DATE_WORD = re.compile(
    r"[qwmdshtz年月日]|[ap]m|to|st|nd|rd|th|de|utc|gmt|(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?"
)
UNITS = r"q|qtr|quarter|m|month|w|wk|week|d|day|h|hr|he|hh|hour|p|sp|period|t|step|v|x"
NUMBERED = re.compile(rf"(?:(?:{UNITS})[ _.]?)?(\d{{1,5}})|(\d\d?:\d\d(?::\d\d)?(?: ?[ap]m)?)(?: ?[-–] ?[\d:]+)?")
TRIMMINGS = re.compile(r"\s*[(\[].*[)\]]$|\*+$|^(x|y|yr|fy|cy)[ _]?(?=\d)")  # 2024 (est.), and R's X2024.01.31
YEAR_FIRST = re.compile(r"(\d\d?)[- ]([^\W\d]+)")  # a spreadsheet turns Jan-05 (January 2005) into 5-Jan


@dataclass(frozen=True)
class Label:
    position: int
    measure: str  # the rest of the name; empty if there is none
    time: str


def month_number(text: str) -> int | None:
    word = text.lower().rstrip(".")
    fits = (number for number, names in enumerate(MONTHS, 1) if any(name.startswith(word) for name in names.split()))
    return next(fits, None) if len(word) > 2 else None


def find_labels(names: dict[int, str], kind: Kind) -> list[Label]:
    """The columns that make up the table's run of times, without its subtotals and odd ones."""
    options = [label for position, name in names.items() for label in _splits(position, name)]
    if kind == "date":
        options = _dates(options)
    else:
        numbers = ((label, _number(label.time, kind)) for label in options)
        options = [Label(label.position, label.measure, number) for label, number in numbers if number]
    # Keep the first option of each column, which has the longest time.
    labels = list({label.position: label for label in reversed(options)}.values())[::-1]
    if kind == "date" and labels:
        usual = Counter(_span(label.time) for label in labels).most_common(1)[0][0]
        labels = [label for label in labels if _span(label.time) == usual]
    measures = Counter(label.measure for label in labels)
    return [label for label in labels if 2 * measures[label.measure] > max(measures.values())]


def read_dates(texts: Sequence[str], order: str | None) -> tuple[pa.Array, list[str]]:
    """The times of distinct date labels from left to right, and any warning."""
    labels = pa.array([_with_year(text) for text in texts])
    warnings: list[str] = []
    order = order or settle_order([labels], "the header")
    written = parse_times(labels, order)
    wall = written.wall
    if (wall == NO_TIME).any():
        text = texts[int(np.argmax(wall == NO_TIME))]
        raise InputError(f"The column `{text}` is no date in the order {order}. Mend it, or set `data.date_order`.")
    if (written.offset != NO_TIME).any():
        return labels, warnings
    yearless = [text for text in texts if YEAR_FIRST.fullmatch(text)]
    if yearless and np.abs(np.diff(wall)).max(initial=0) > 92 * DAY:
        raise InputError(f"Columns such as `{yearless[0]}` have no year. Write them as 2024-01-31.")
    if not _is_ordered(wall) and _is_ordered(swapped := _swap_day_and_month(wall)):
        wall = swapped
        warnings = ["A spreadsheet has swapped day and month in some dates of the header. They are read in sequence."]
    return pa.array(wall, pa.timestamp("us")), warnings


def stray_times(names: dict[int, str], labels: list[Label], kind: Kind) -> list[str]:
    """Those of the other columns that stand where a time is missing, or name the time that comes next."""
    run = [label for label in labels if label.measure == labels[0].measure]
    times = _ordinals([label.time for label in run], kind)
    if len(run) < 3 or (times == NO_TIME).any():
        return []
    gaps = np.diff(times)
    usual = np.median(gaps)
    is_hole = np.abs(gaps) > 1.5 * abs(usual)
    if kind == "date" and abs(usual) == DAY:
        days = (times // DAY).astype("M8[D]")
        is_hole &= np.is_busday(days).mean() < 1 or np.abs(np.busday_count(days[:-1], days[1:])) > 1
    strays = []
    for position, name in names.items():
        place = int(np.searchsorted([label.position for label in run], position))
        if 0 < place < len(run):
            if is_hole[place - 1]:
                strays.append(name)
        elif kind == "date" and (own := find_labels({position: name}, kind)):
            expected = times[-1] + usual if place else times[0] - usual
            if abs(float(_ordinals([own[0].time], kind)[0]) - expected) < abs(usual) / 2:
                strays.append(name)
    return strays


def _ordinals(texts: list[str], kind: Kind) -> np.ndarray:
    if kind == "date":
        return parse_in_any_order(pa.array([_with_year(text) for text in texts]))
    return np.array([int(text) if text.isdigit() else NO_TIME for text in texts])


def _splits(position: int, name: str) -> list[Label]:
    """Each way to part a name into a measure and a time, the longest time first."""
    parts = [("", name)]
    for gap in re.finditer(r"[\s_]+", name):
        left, right = name[: gap.start()], name[gap.end() :]
        parts += [
            (measure, time) for measure, time in ((left, right), (right, left)) if re.search(r"[^\W\d_]", measure)
        ]
    parts.sort(key=lambda part: -len(part[1]))
    return [Label(position, measure, TRIMMINGS.sub("", time.strip().lower())) for measure, time in parts]


def _number(text: str, kind: Kind) -> str | None:
    match = NUMBERED.fullmatch(text)
    if kind == "number":
        return match and (match[2] or str(int(match[1])))
    number = month_number(text) or int((match and match[1]) or 0)
    return str(number) if 1 <= number <= 12 else None


def _dates(labels: list[Label]) -> list[Label]:
    def has_date_words_only(text: str) -> bool:  # `margin 2024` is not March
        return all(DATE_WORD.fullmatch(word) or month_number(word) for word in re.findall(r"[^\W\d_]+", text))

    labels = [label for label in labels if re.search(r"\d", label.time) and has_date_words_only(label.time)]
    if not labels:
        return []
    texts = pa.array([_with_year(label.time) for label in labels])
    wall = parse_in_any_order(texts)
    earliest, latest = np.array(["1700", "2200"], "M8[us]").astype(np.int64)
    return [label for label, time in zip(labels, wall, strict=True) if earliest < time < latest]


def _with_year(text: str) -> str:
    match = YEAR_FIRST.fullmatch(text)
    return f"{match[2]}-{match[1].zfill(2)}" if match else text


def _span(text: str) -> str:
    return "year" if re.fullmatch(r"\d{4}(\.0)?", text) else "quarter" if re.search(r"q\d", text) else "shorter"


def _is_ordered(wall: np.ndarray) -> bool:
    gaps = np.diff(wall)
    return bool((gaps > 0).all() or (gaps < 0).all())


def _swap_day_and_month(wall: np.ndarray) -> np.ndarray:
    times = pd.DatetimeIndex(wall.astype("M8[us]"))
    swapped = [time.replace(month=time.day, day=time.month) if time.day <= 12 else time for time in times]
    return pd.DatetimeIndex(swapped).to_numpy("M8[us]").astype(np.int64)
