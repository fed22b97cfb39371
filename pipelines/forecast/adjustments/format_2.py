"""The effects of a forecaster of format 2, as terms of today's model. It stored a factor for each state of a cause."""

import zlib
from collections import defaultdict
from typing import Any

import numpy as np

from ...core.calendar import DAY, WEEK, Calendar
from ..inputs.clock import dates_of
from ..inputs.holidays import holidays_in, place_of, years_of
from ..inputs.schema import Schema
from .causes import Amount, Cause, Curve, Dates, HolidaySteps, MonthLength, State, Sum, WorkingDay
from .effects import Closure, Effects, Term
from .points import days_of_steps, is_coarse
from .strengths import Response

BLANK = -1e300
RESPONSE = Response(strength=1.0, spread=0.4, wide=0.4)
HISTORY = 400
YEARS_BEFORE, YEARS_AFTER = 30, 15  # its training, for which its holidays' dates are listed
KNOTS_BETWEEN = 64  # it drew straight lines between factors, and a curve draws them between their logs
ALWAYS = Dates("month", 0, 31)

Days = dict[float, HolidaySteps]  # by checksum


def effects_from(stored: dict[str, Any] | list[dict[str, Any]], schema: Schema, trained_through: int) -> Effects:
    """Of a stored forecaster of any format. Those before format 3 stored a list."""
    return _migrated(stored, schema, trained_through) if isinstance(stored, list) else Effects.from_stored(stored)


def _migrated(stored: list[dict[str, Any]], schema: Schema, trained_through: int) -> Effects:
    checksums = {state for each in stored if each["cause"] == "holiday" for state in each["states"]}
    holidays = _holidays_by_checksum(checksums, schema, trained_through) if checksums else {}
    terms, closures = [], []
    for effect in stored:
        kind, column, states = effect["cause"], effect["column"], effect["states"]
        if 0 in effect["factors"]:
            closures.append(Closure(effect["target"], _state(kind, column, states[0], holidays), odds=0.0))
            continue
        factors = dict(zip(states, effect["factors"], strict=True))
        parts: dict[Cause, float] = {}
        if kind == "month length":
            parts[MonthLength()] = 1.0
        elif kind == "amount" and (amounts := {state: each for state, each in factors.items() if state != BLANK}):
            parts[_curve(column, amounts)] = 1.0
        for state, factor in factors.items():
            if kind != "month length" and (kind != "amount" or state == BLANK):
                parts[_state(kind, column, state, holidays)] = float(np.log(factor))
        terms.append(Term(effect["target"], Sum(tuple(parts), tuple(parts.values())), RESPONSE))
    return Effects(terms, closures, [schema.season], HISTORY * bool(stored), is_format_2=True)


def _state(kind: str, column: str, state: float, holidays: Days) -> Cause:
    if kind in ("category", "amount"):
        return State(column, None if state == BLANK else state)
    if kind == "holiday":
        return holidays[state]
    number = int(state)
    if kind == "any amount":
        return Amount(column) if number else Sum((State(column, 0.0), State(column, None)), (1.0, 1.0))
    if kind == "any holiday":
        return HolidaySteps() if number else Sum((HolidaySteps(), ALWAYS), (-1.0, 1.0))
    if kind == "first or last working day":
        first, last = WorkingDay(1), WorkingDay(31)
        return (Sum((first, last, ALWAYS), (-1.0, -1.0, 1.0)), first, last)[number]
    if kind == "days to month end":  # 3 stood for any more
        return Dates("month from its end", 30 - number) if number < 3 else Dates("month from its end", 0, 28)
    return Dates("year" if kind == "day of year" else "month", number - 1)


def _curve(column: str, factors: dict[float, float]) -> Curve:
    values = list(factors)
    places = np.arange((len(values) - 1) * KNOTS_BETWEEN + 1) / KNOTS_BETWEEN
    knots = np.interp(places, np.arange(len(values)), values)
    heights = np.log(np.interp(knots, values, list(factors.values())))
    return Curve(column, False, tuple(knots.tolist()), tuple(heights.tolist()), seen=(values[0], values[-1]))


def _holidays_by_checksum(checksums: set[float], schema: Schema, trained_through: int) -> Days:
    """A checksum cannot be read back, so those of all steps are made and compared."""
    places: list[str | None] = [schema.holidays] if isinstance(schema.holidays, str) else []
    if isinstance(schema.holidays, dict):
        places = [place_of(each) for each in schema.static[schema.holidays["column"]].categories or ()]
    names: dict[float, str] = {}
    days: dict[float, dict[str, list[int]]] = {checksum: defaultdict(list) for checksum in checksums}
    for place in sorted({place for place in places if place}):
        for day, (name, offset) in _labels(place, schema.calendar, trained_through).items():
            checksum = 1.0 + zlib.crc32(f"{name} {offset}".encode()) if name else 0.0
            if checksum in checksums:
                days[checksum][place].append(day)
                names[checksum] = f"{name} {offset:+}" if offset else name
    return {
        checksum: HolidaySteps(
            names.get(checksum) or f"Other steps ({checksum:.0f})",
            tuple((place, tuple(each)) for place, each in by_place.items()),
        )
        for checksum, by_place in days.items()
    }


def _labels(place: str, calendar: Calendar, trained_through: int) -> dict[int, tuple[str, int]]:
    """By the first day of each day, week or month: the names of the holidays that it holds or is near, and how near."""
    per_year = 366 * DAY / max(calendar.duration, DAY) if is_coarse(calendar) else 366
    reach = np.arange(-round(YEARS_BEFORE * per_year), round(YEARS_AFTER * per_year))
    if is_coarse(calendar):
        starts, days = dates_of(calendar, trained_through + reach), days_of_steps(calendar, trained_through + reach)[0]
    else:
        starts = dates_of(calendar, np.array([trained_through])) + reach
        days = starts.astype(np.int64)
    if calendar.unit == "month":
        starts = starts.astype("M8[M]").astype("M8[D]")
    held: dict[int, str] = defaultdict(str)
    for date, name in holidays_in(place, *years_of(days)):
        if starts[0] <= date < starts[-1]:
            held[int(np.searchsorted(starts, date, side="right")) - 1] += name
    offsets = (0, 1, -1, 2, -2) if calendar.duration < WEEK else (0, 1, -1) if calendar.duration < 4 * WEEK else (0,)
    labels = {}
    for position, day in enumerate(days.tolist()):
        near = [(held[position - offset], offset) for offset in offsets if position - offset in held]
        labels[day] = near[0] if near else ("", 0)
    return labels
