"""Public holidays from the `holidays` package, by what they are and not by how the package prints them.

A day here is a whole number of days since 1970.
"""

import re
from collections import defaultdict
from datetime import date
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.errors import unknown
from ...readers.cells.hashing import hash_categories

LABELS = ("observed_estimated_label", "observed_label_before", "observed_label", "estimated_label")
REMARK = re.compile(r"\s*[(\uff08].*?[)\uff09]")  # in brackets, narrow or wide
EPOCH = date(1970, 1, 1)


def check_place(place: str) -> str:
    """A country such as DE, or a subdivision such as DE-BY."""
    if place not in _places():
        nearest = unknown("country or subdivision", place, list(_places())).partition(" Known:")[0]
        raise ValueError(f"{nearest} Write an ISO 3166 code, such as DE or DE-BY")
    return place


def place_of(category: float) -> str | None:
    """The place that a value of a static column names, if it names one."""
    return _places_by_hash().get(category)


def years_of(days: np.ndarray) -> tuple[int, int]:
    """The first and the last year of these days."""
    first, last = np.array([days.min(), days.max()]).astype("M8[D]").astype("M8[Y]").astype(np.int64) + EPOCH.year
    return int(first), int(last)


@lru_cache(maxsize=256)
def holidays_in(place: str, first_year: int, last_year: int) -> list[tuple[np.datetime64, str]]:
    """Each date with its name as it is printed there."""
    found = _calendar(place, first_year, last_year, in_english=False)
    return [(np.datetime64(day, "D"), name) for day, name in sorted(found.items())]


@lru_cache(maxsize=1024)
def days_by_holiday(place: str, first_year: int, last_year: int) -> dict[str, list[int]]:
    """Each holiday's days, in order. Those that are estimated, or observed in its stead, are among them."""
    found = _calendar(place, first_year, last_year)
    labels = [found.tr(label) for name in LABELS if "%s" in (label := getattr(found, name, ""))]
    patterns = [re.compile(re.escape(label).replace("%s", "(.+)")) for label in labels]
    days = defaultdict(list)
    for day in sorted(found):
        for name in {_plain(printed, patterns) for printed in found.get_list(day)}:
            days[name].append((day - EPOCH).days)
    return dict(days)


@lru_cache(maxsize=256)
def days_in_lieu(place: str, first_year: int, last_year: int) -> list[int]:
    """The days that are free only because a holiday fell on a weekend."""
    with_them = _calendar(place, first_year, last_year)
    without = _calendar(place, first_year, last_year, observed=False)
    return sorted((day - EPOCH).days for day in set(with_them) - set(without))


@lru_cache(maxsize=1024)
def working_days(place: str | None, first_year: int, last_year: int) -> np.ndarray:
    """In order, with the weekend days that make up for a day off. With no place, Monday to Friday."""
    dates = np.arange(f"{first_year:04}-01-01", f"{last_year + 1:04}-01-01", dtype="M8[D]")
    if not place:
        return dates[np.is_busday(dates)].astype(np.int64)
    found = _calendar(place, first_year - 1, last_year + 1)  # a day may be made up in another year
    return dates[[found.is_working_day(day) for day in dates.tolist()]].astype(np.int64)


@lru_cache(maxsize=256)
def made_up_days(place: str, first_year: int, last_year: int) -> list[int]:
    """The weekend days that are worked to make up for a day off."""
    return sorted((day - EPOCH).days for day in _calendar(place, first_year - 1, last_year + 1).weekend_workdays)


@lru_cache(maxsize=4096)
def names_today(place: str, days: tuple[int, ...]) -> list[str]:
    """What the installed package calls the holiday that fell on these days. An upgrade may have renamed or split it."""
    shared = {}
    for name, its_days in days_by_holiday(place, *years_of(np.array(days))).items():
        meanwhile = {day for day in its_days if min(days) <= day <= max(days)}
        if 2 * len(meanwhile.intersection(days)) > len(meanwhile):
            shared[name] = meanwhile.intersection(days)
    # Leave out a holiday that only shared some of these days with the one that is meant.
    return [name for name, own in shared.items() if not any(own < other for other in shared.values())]


def _plain(printed: str, labels: list[re.Pattern[str]]) -> str:
    for label in labels:
        if match := label.fullmatch(printed):
            printed = match[1]
    return REMARK.sub("", printed) or printed


def _calendar(place: str, first_year: int, last_year: int, *, in_english: bool = True, observed: bool = True) -> Any:
    import holidays

    country, _, subdivision = place.partition("-")
    keys: dict[str, Any] = {"subdiv": subdivision or None, "observed": observed}
    empty = holidays.country_holidays(country, **keys)
    # With no language, names would follow the locale.
    language = "en_US" if in_english and "en_US" in empty.supported_languages else empty.default_language
    return holidays.country_holidays(country, years=range(first_year, last_year + 1), language=language, **keys)


@cache
def _places() -> tuple[str, ...]:
    import holidays

    countries = holidays.list_supported_countries()
    return (*countries, *(f"{country}-{part}" for country, parts in countries.items() for part in parts))


@cache
def _places_by_hash() -> dict[float, str]:
    texts = [*_places(), *map(str.lower, _places())]
    return dict(zip(hash_categories(pa.array(texts)).tolist(), _places() * 2, strict=True))
