"""Public holidays and the days around them, from the `holidays` package."""

import zlib
from functools import cache, lru_cache
from typing import Any

import numpy as np
import pyarrow as pa

from ...core.calendar import DAY, Calendar
from ...core.errors import unknown
from ...readers.hashing import hash_categories
from .clock import dates_of

AROUND = (1, -1, 2, -2)  # steps after a holiday; a step near two holidays goes with the first of these that fits
ORDINARY = 0.0


def check_place(place: str) -> str:
    """A country such as DE, or a subdivision such as DE-BY."""
    if place not in _places():
        nearest = unknown("country or subdivision", place, list(_places())).partition(" Known:")[0]
        raise ValueError(f"{nearest} Write an ISO 3166 code, such as DE or DE-BY")
    return place


def place_of(category: float) -> str | None:
    """The place that a value of a static column names, if it names one."""
    return _places_by_hash().get(category)


def holiday_states(place: str, calendar: Calendar, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each step holds a holiday; and a number for which holiday it holds or is near, and on which side."""
    around = AROUND if calendar.duration < 7 * DAY else AROUND[:2] if calendar.duration < 28 * DAY else ()
    daily = calendar.duration < 2 * DAY
    units = dates_of(calendar, steps).astype(np.int64) if daily else steps
    span = np.arange(units.min() - 2, units.max() + 4)
    starts = span.astype("M8[D]") if daily else dates_of(calendar, span)
    if calendar.unit == "month":  # a month may be dated by any of its days
        starts = starts.astype("M8[M]").astype("M8[D]")
    years = starts[[0, -1]].astype("M8[Y]").astype(np.int64) + 1970
    names = np.full(len(span), "", object)
    for date, name in holidays_in(place, *years.tolist()):
        if starts[0] <= date < starts[-1]:
            names[np.searchsorted(starts, date, side="right") - 1] += name
    states = np.full(len(span), ORDINARY)
    for offset in (*around[::-1], 0):
        for position in np.flatnonzero(names != ""):
            if 0 <= position + offset < len(span):
                states[position + offset] = 1 + zlib.crc32(f"{names[position]} {offset}".encode())
    return (names != "")[units - span[0]], states[units - span[0]]


@lru_cache(maxsize=256)
def holidays_in(place: str, first_year: int, last_year: int) -> list[tuple[np.datetime64, str]]:
    import holidays

    country, _, subdivision = place.partition("-")
    keys: dict[str, Any] = {"subdiv": subdivision or None}
    language = holidays.country_holidays(country, **keys).default_language  # else names would follow the locale
    found = holidays.country_holidays(country, years=range(first_year, last_year + 1), language=language, **keys)
    return [(np.datetime64(date, "D"), name) for date, name in sorted(found.items())]


@cache
def _places() -> tuple[str, ...]:
    import holidays

    countries = holidays.list_supported_countries()
    return (*countries, *(f"{country}-{part}" for country, parts in countries.items() for part in parts))


@cache
def _places_by_hash() -> dict[float, str]:
    texts = [*_places(), *map(str.lower, _places())]
    return dict(zip(hash_categories(pa.array(texts)).tolist(), _places() * 2, strict=True))
