"""The effects of a forecaster of format 2, as terms of today's model. It stored a factor for each state of a cause."""

import zlib
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from ....core.calendar import DAY, WEEK, Calendar
from ...adjustments.causes import Amount, Cause, Dates, HolidaySteps, MonthLength, State, Sum, WorkingDay
from ...adjustments.curves import Curve
from ...adjustments.effects import Closure, Effects, SeriesEffects, Term, Window
from ...adjustments.points import Points, days_of_steps, is_coarse
from ...adjustments.strengths import Response
from ...inputs.clock import dates_of
from ...inputs.holidays import holidays_in, place_of, years_of

BLANK = -1e300
RESPONSE = Response(strength=1.0, spread=0.4, wide=0.4)
HISTORY = 400
MOST_ZEROS = 0.2
EXCESS_LIMITS = (-2, 1.5)
YEARS_BEFORE = 30  # its training, for which its holidays' dates are listed
YEARS_AFTER = 15
KNOTS_BETWEEN = 64  # it drew straight lines between factors, and a curve draws them between their logs
ALWAYS = Dates("month", length=31)

Days = dict[float, HolidaySteps]  # by checksum


class StateEffects(Effects):
    """Every series closes, and its strengths come from least squares on the changes of its logs over a season."""

    def fit(self, found: SeriesEffects, rows: Points, hidden: int) -> None:
        for _, closed in found.closures:
            closed[:] = True
        season = rows.schema.season
        window = Window.of(rows.panel, rows.schema, hidden, self.history + season, [0])
        points = window.points
        is_open = replace(found, terms=[]).factors(points) > 0
        for target in {term.target for term in self.terms}:
            values = np.where(is_open[..., target], points.read(points.panel.targets[:, target]), np.nan)
            terms = [(term, strengths) for term, strengths in found.terms if term.target == target]
            amounts = [term.cause.at(points, window.habits) for term, _ in terms]
            for (_, strengths), own in zip(terms, _strengths(values, amounts, season), strict=True):
                strengths[:] = own


def _strengths(values: np.ndarray, amounts: list[np.ndarray], season: int) -> np.ndarray:
    """Terms × S, around 1, from S×T values and each term's amounts. A series that is often zero keeps 1."""
    later = values[:, season:]
    earlier = values[:, :-season]
    is_dense = (later <= 0).sum(axis=1) <= MOST_ZEROS * (later >= 0).sum(axis=1)
    usable = (later > 0) & (earlier > 0) & is_dense[:, None]
    change = np.log(np.divide(later, earlier, out=np.ones(later.shape), where=usable))
    differences = np.array([(each[:, season:] - each[:, :-season]) * usable for each in amounts])
    left = change - differences.sum(axis=0)
    information = (differences**2).sum(axis=2)
    noise = np.minimum((change**2).sum(axis=1), (left**2).sum(axis=1)) / np.maximum(usable.sum(axis=1), 1)
    doubt = 2 * noise / RESPONSE.spread**2 + 1e-9  # each value takes part in two changes
    excess = np.zeros(information.shape)
    for term in [*range(len(amounts))] * 2:
        left += excess[term, :, None] * differences[term]
        excess[term] = ((left * differences[term]).sum(axis=1) / (information[term] + doubt)).clip(*EXCESS_LIMITS)
        left -= excess[term, :, None] * differences[term]
    return np.where(~change.any(axis=1) & (information > 0), 0, 1 + excess)


def from_states(stored: list[dict[str, Any]], schema: dict[str, Any], trained_through: int) -> StateEffects:
    """The `schema` is as it was stored."""
    checksums = {state for each in stored if each["cause"] == "holiday" for state in each["states"]}
    holidays = _holidays_by_checksum(checksums, schema, trained_through) if checksums else {}
    terms = []
    closures = []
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
    return StateEffects(terms, closures, history=HISTORY * bool(stored))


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
        first = WorkingDay(1)
        last = WorkingDay(31)
        return (Sum((first, last, ALWAYS), (-1.0, -1.0, 1.0)), first, last)[number]
    if kind == "days to month end":  # 3 stood for any more
        return Dates("month from its end", first=30 - number) if number < 3 else Dates("month from its end", length=28)
    return Dates("year" if kind == "day of year" else "month", first=number - 1)


def _curve(column: str, factors: dict[float, float]) -> Curve:
    values = list(factors)
    places = np.arange((len(values) - 1) * KNOTS_BETWEEN + 1) / KNOTS_BETWEEN
    knots = np.interp(places, np.arange(len(values)), values)
    heights = np.log(np.interp(knots, values, list(factors.values())))
    return Curve(column, False, tuple(knots.tolist()), tuple(heights.tolist()), seen=(values[0], values[-1]))


def _holidays_by_checksum(checksums: set[float], schema: dict[str, Any], trained_through: int) -> Days:
    """A checksum cannot be read back, so those of all steps are made and compared."""
    places = [schema["holidays"]]
    if isinstance(schema["holidays"], dict):
        places = [place_of(each) for each in schema["static"][schema["holidays"]["column"]]["categories"] or ()]
    names: dict[float, str] = {}
    days: dict[float, dict[str, list[int]]] = {checksum: defaultdict(list) for checksum in checksums}
    for place in sorted({place for place in places if place}):
        for day, (name, offset) in _labels(place, Calendar(**schema["calendar"]), trained_through).items():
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
        starts = dates_of(calendar, trained_through + reach)
        days = days_of_steps(calendar, trained_through + reach)[0]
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
