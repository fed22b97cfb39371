"""Guessing which columns explain the targets, and in which role they would do so."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa

from ..readers.cells.names import words
from .roles import codes_of, combine, is_calendar_name

WEATHER = re.compile(
    r"a?temp(erat\w+)?|t(min|max|avg)|hum(id\w*)?|rh|dew\w*|wind(speed|chill|gust)|rain\w*|snow\w*|precip\w*|prcp"
    r"|cloud\w*|visibility|pressure|radiation|irradiance|sunshine|weather\w*|sky"
)
WIND_WORDS = {"speed", "direction", "dir", "gust", "deg"}  # `wind` alone may be what a wind farm makes
PRICE_WORDS = {"price", "discount", "promo", "promotion", "markdown", "cost"}
FORECAST_WORDS = {"forecast", "forecasts", "forecasted", "fcst", "fcast", "fc", "prediction", "predicted", "pred"}
FORECAST_WORDS |= {"yhat", "hat", "expected", "projected", "projection", "plan", "planned", "budget", "baseline"}
FORECAST_WORDS |= {"incumbent", "prognose", "prevision"}
DEMAND_WORDS = {"y", "target", "sales", "sold", "units", "quantity", "qty", "revenue", "orders", "demand", "count"}
DEMAND_WORDS |= {"cnt", "rentals", "rented", "rides", "trips", "hires", "visitors", "visits", "customers", "guests"}
DEMAND_WORDS |= {"passengers", "traffic", "volume", "load", "consumption", "usage", "calls", "bookings", "bikes"}
MOST_CATEGORIES = 50


def is_weather_name(name: str) -> bool:
    named = set(words(name))
    if named & DEMAND_WORDS:  # such as the sales of rain coats
        return False
    return any(map(WEATHER.fullmatch, named)) or ("wind" in named and bool(named & WIND_WORDS))


def is_covariate_name(name: str) -> bool:
    return is_weather_name(name) or bool((PRICE_WORDS | FORECAST_WORDS) & set(words(name)))


def is_demand_name(name: str) -> bool:
    return bool(DEMAND_WORDS & set(words(name))) and not is_covariate_name(name)


def without_weather(targets: list[str]) -> list[str]:
    """Beside a measure of demand, the weather explains it. Elsewhere it may be what is to be forecast."""
    if not any(map(is_demand_name, targets)):
        return targets
    return [name for name in targets if not is_weather_name(name)]


def is_fixed(column: pa.Array, series: np.ndarray) -> bool:
    """Whether each series has one value."""
    return bool(combine([series, codes_of(column)]).max() == series.max())


def guess_covariates(
    spare: Mapping[str, pa.Array], numbers: Mapping[str, np.ndarray], targets: Sequence[str], series: np.ndarray
) -> dict[str, list[str]]:
    """Columns by role, from the `spare` ones that have none yet, and any weather among other targets."""
    found: dict[str, list[str]] = {"past": [], "future": [], "static": []}
    if not all(map(is_weather_name, targets)):
        found["past"] += filter(is_weather_name, targets)
    for name, column in spare.items():
        distinct = len(column.unique())
        if distinct == 1 or is_calendar_name(name) or (name not in numbers and distinct > MOST_CATEGORIES):
            continue
        if is_fixed(column, series):
            found["static"].append(name)
        elif is_weather_name(name):
            found["past"].append(name)
        elif name not in numbers or len(column.drop_null().unique()) <= 2:
            found["future"].append(name)
    return {role: names for role, names in found.items() if names}
