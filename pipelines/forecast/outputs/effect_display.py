"""What was learnt of effects, for the report and the explorer: a chart for each curve, and a bar for each event."""

import calendar
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...report.charts import Chart, Line
from ..adjustments.causes import (
    HOLIDAYS,
    POSITIONS,
    Amount,
    Around,
    Cause,
    Dates,
    Holiday,
    HolidaySteps,
    LostWorkingDays,
    MadeUpDay,
    State,
    Sum,
    Turn,
    WorkingDay,
)
from ..adjustments.curves import Curve
from ..adjustments.effects import SeriesEffects
from ..adjustments.points import Points
from ..inputs.holidays import days_by_holiday, years_of

Spellings = dict[str, dict[float, str]]  # by column: the text of each category

CURVE_POINTS = 61
BEYOND = 0.25  # of the range seen: how far past either end a curve is drawn
LEAST_SHOWN = 0.005
MOST_BARS = 60
LONGEST_MONTH = POSITIONS["month"]
PERIODS = {1: "month", 3: "quarter", 12: "year"}  # by their months


@dataclass(frozen=True)
class Bar:
    name: str
    text: str
    length: float  # from -1 to 1


@dataclass(frozen=True)
class Display:
    curves: list[Chart]
    bars: list[Bar]

    def __bool__(self) -> bool:
        return bool(self.curves or self.bars)


def display(effects: SeriesEffects, rows: Points, target: int, spellings: Spellings) -> Display:
    """The mean over the series of these `rows`, in percent. If only signed series have effects, in their units."""
    terms = [(term, own) for term, own in effects.terms if term.target == target and own.any()]
    closures = [(closure, closed) for closure, closed in effects.closures if closure.target == target and closed.any()]
    added = bool(terms) and all(term.added for term, _ in terms)
    terms = [(term, own) for term, own in terms if term.added == added]
    curves = []
    for term, own in terms:
        strengths = own * effects.units[:, target] if added else own
        for curve in _parts(term.cause):
            if isinstance(curve, Curve):
                curves.append(_curve_chart(curve, float(np.median(strengths[own != 0])), added=added))
    shown = replace(effects, terms=terms, closures=closures)
    causes = [part for cause in shown.causes for part in _parts(cause) if not isinstance(part, Curve)]
    changes = _changes(shown, rows, target, _with_each_holiday(causes, rows))
    longest = max(map(abs, changes.values()), default=0)
    bars = [
        Bar(_name(cause, rows, spellings), f"{change:+,.4g}" if added else _percent(change), change / longest)
        for cause, change in changes.items()
        if abs(change) > LEAST_SHOWN * (longest if added else 1)
    ]
    return Display(curves, bars[:MOST_BARS])


def _parts(cause: Cause) -> Iterator[Cause]:
    if isinstance(cause, Sum):
        for part in cause.parts:
            yield from _parts(part)
    else:
        yield cause


def _curve_chart(curve: Curve, strength: float, *, added: bool) -> Chart:
    low, high = curve.knots[0], curve.knots[-1]
    margin = BEYOND * (high - low)
    first = max(low - margin, 0) if low >= 0 and not curve.relative else low - margin
    positions = np.linspace(first, high + margin, CURVE_POINTS)
    heights = strength * curve.height(positions)
    changes = heights if added else np.expm1(heights)
    is_seen = (positions >= low) & (positions <= high)
    is_beyond = np.convolve(~is_seen, np.ones(3), "same") > 0  # so that the two lines meet
    lines = [
        Line("Values seen", "result", np.where(is_seen, changes, np.nan)),
        Line("Beyond them", "dashed", np.where(is_beyond, changes, np.nan)),
    ]
    if curve.relative:
        labels, note = [f"{each:.0%}" for each in np.exp(positions)], "as a share of the series' usual value"
    else:
        labels, note = [f"{float(f'{each:.3g}'):,g}" for each in positions], ""
    return Chart(f"Effect of {curve.column}", note, labels, lines, in_percent=not added)


def _with_each_holiday(causes: list[Cause], rows: Points) -> list[Cause]:
    """A holiday's effect is what all holidays share plus its own, so each is shown by name and as a whole."""
    of_holidays = [cause for cause in causes if isinstance(cause, Holiday)]
    if not of_holidays:
        return causes
    first_year, last_year = years_of(rows.days)
    places = [place for place in rows.places[0] if place]
    names = [name for place in places for name in days_by_holiday(place, first_year, last_year)]
    beside = [each for each in of_holidays if each.offset or each.part == "in lieu"]
    others = [cause for cause in causes if not isinstance(cause, Holiday)]
    return [*others, *map(Holiday, dict.fromkeys(names)), *beside]


def _changes(effects: SeriesEffects, rows: Points, target: int, causes: list[Cause]) -> dict[Cause, float]:
    """For each cause, the mean effect of its whole group over the steps at which it is present."""
    groups = {cause.group for cause in effects.causes}
    by_group, changes = {}, {}
    for group in groups:
        alone = effects.without(groups - {group})
        amounts = alone.amounts(rows)
        by_group[group] = (alone.factors(rows) - 1 if amounts is None else amounts)[:, target]
    for cause in causes:
        weights = cause.at(rows, effects.habits).clip(0) if effects.habits else np.zeros(0)
        if weights.any() and cause.group in groups:
            changes[cause] = float(np.average(by_group[cause.group], weights=weights))
    return changes


def _percent(change: float) -> str:
    return "closed" if change == -1 else f"{change:+.0%}"


def _name(cause: Cause, rows: Points, spellings: Spellings) -> str:
    match cause:
        case State(column, None):
            return f"{column} is blank"
        case State(column, value) if value is not None and (known := rows.schema.future[column].categories):
            number = f"category {known.index(value) + 1}" if value in known else "a rare category"
            return f"{column}: {spellings.get(column, {}).get(value, number)}"
        case State(column, value):
            return f"{column}: {value:g}"
        case Amount(column):
            return f"{column} is not zero"
        case Holiday(part="in lieu"):
            return "A day off in lieu of a holiday"
        case Holiday(name, offset=offset) if offset:
            return _days_from(name or "a holiday", offset)
        case Around(feast):
            return " to ".join(_days_from(feast.name, end) for end in cause.ends)
        case MadeUpDay():
            return "A weekend day that is worked"
        case LostWorkingDays():
            return "Fewer working days than five in seven"
        case Turn(months):
            return " to ".join(_working_day(end, PERIODS[months]) for end in cause.ends)
        case Holiday(name) | HolidaySteps(name):
            return name or HOLIDAYS
        case WorkingDay(day):
            which = {1: "first", LONGEST_MONTH: "last"}.get(day)
            return f"The month's {which} working day" if which else f"Day {day} of the month, or the Friday before"
        case Dates():
            return _dates_in_words(cause)
    return "A month of 31 days"


def _days_from(holiday: str, offset: int) -> str:
    days = f"{abs(offset)} days" if abs(offset) > 1 else "1 day"
    return f"{days} {'after' if offset > 0 else 'before'} {holiday}" if offset else holiday


def _working_day(position: int, period: str) -> str:
    if position == -1:
        return f"The {period}'s last working day"
    if position < 0:
        return f"Working day {-position} from the {period}'s end"
    return f"Working day {position + 1} of the {period}"


def _dates_in_words(dates: Dates) -> str:
    ends = dates.ends
    if dates.cycle == "year":
        named = []
        for month, day in (divmod(end, LONGEST_MONTH) for end in ends):
            longest = calendar.monthrange(2000, month + 1)[1]  # a leap year
            named.append(f"{min(day + 1, longest)} {calendar.month_name[month + 1]}")
        return " to ".join(named)
    if dates.cycle == "month":
        return f"Day {' to '.join(str(end + 1) for end in ends)} of the month"
    if ends == [LONGEST_MONTH - 1]:
        return "The month's last day"
    return f"Day {' to '.join(str(LONGEST_MONTH - end) for end in ends)} from the month's end"
