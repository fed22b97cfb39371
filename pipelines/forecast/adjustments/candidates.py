"""The causes that are worth a trial: those that the config declares, and stretches of days that the data shows."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy  # which loads its slow parts on first use

from ...core.calendar import WEEK
from ..inputs.holidays import days_by_holiday, days_in_lieu, years_of
from .causes import (
    Around,
    Cause,
    Cycle,
    Dates,
    Holiday,
    LostWorkingDays,
    MadeUpDay,
    State,
    Stretch,
    Turn,
    WorkingDay,
    position_in,
)
from .comparisons import Comparisons
from .points import Points, Rest, days_of_steps, is_coarse, steps_per_week

DAYS_AROUND = (-2, -1, 1, 2)  # a holiday, each of which may have an effect of its own
DATED_BY_ITS_END = 6  # days by which a holiday must be moved to fall into such a week
WEEKS_AROUND = (-7, DATED_BY_ITS_END, 7)
LEAST_BETWEEN_FEASTS = 300  # days
FAR_REACH = 56  # days around a feast. Carnival is seven weeks before Easter
NEAR_REACH = 10  # around one that stays within a week, and so would pass for the cause of any dates further off
MOST_STATES = 60  # of a column
MOST_HOLIDAYS = 40
PAYDAYS = (1, 10, 15, 20, 25, 31)

STRETCHES_AT_ONCE = 3
SERIES_AT_ONCE = 3
LEAST_SCORE = 3.5  # standard errors, by the noise alone
EACH_HALF = 0.2  # of a stretch's score must come from its even occasions, and from the odd ones


# Declared causes


def states(points: Points) -> Iterator[tuple[State, bool]]:
    """Each state of each known-future column, and whether it may have an effect and not only close."""
    for column, encoding in points.schema.future.items():
        values = points.values(column)
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        count_of: dict[float | None, int] = dict(zip(distinct.tolist(), counts.tolist(), strict=True))
        if encoding.categories is not None:
            count_of = dict(Counter(count_of).most_common(MOST_STATES))
        elif not encoding.takes_few:
            count_of = {0.0: count_of[0.0]} if 0.0 in count_of else {}
        has_curve = encoding.categories is None and not is_flag(values)
        if blanks := int(points.is_blank(column).sum()):
            count_of[None] = blanks
        ordinary = None if has_curve or not count_of else State(column, max(count_of, key=count_of.__getitem__))
        for value in count_of:
            state = State(column, value)
            yield state, value is None if has_curve else state != ordinary


def is_flag(values: np.ndarray) -> bool:
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all())


def holidays(points: Points) -> Iterator[Holiday]:
    """Any holiday, and each of the commonest, with the days around them."""
    calendar, days = points.schema.calendar, points.days[points.rows >= 0]
    places = [place for place in points.places[0] if place]
    if not places or not days.size:
        return
    years = years_of(days)
    fell: dict[str, list[tuple[str, tuple[int, ...]]]] = {}
    for place in places:
        for name, its_days in days_by_holiday(place, *years).items():
            fell.setdefault(name, []).append((place, tuple(its_days)))
    commonest = Counter({name: sum(len(its_days) for _, its_days in each) for name, each in fell.items()})
    around = DAYS_AROUND if not is_coarse(calendar) else WEEKS_AROUND if calendar.duration == WEEK else ()
    yield Holiday(part="in lieu")
    for holiday in (Holiday(), *(Holiday(name, tuple(fell[name])) for name, _ in commonest.most_common(MOST_HOLIDAYS))):
        yield holiday
        yield from (replace(holiday, offset=offset) for offset in around)
        if any(np.isin(its_days, days_in_lieu(place, *years)).any() for place, its_days in holiday.fell):
            yield replace(holiday, part="not in lieu")
        if any(is_coarse(calendar) or 1 in np.diff(its_days) for _, its_days in holiday.fell):
            yield replace(holiday, part="first day")


def rests(cause: Cause, points: Points) -> list[Rest]:
    """The times of rest towards which a cause may move a step."""
    slots = steps_per_week(points.schema.calendar)
    if slots < 7 or slots % 7 or "week" not in points.schema.cycles:
        return []
    if isinstance(cause, MadeUpDay):
        return ["ordinary day"]
    if isinstance(cause, Holiday) and (cause.offset or cause.part == "first day"):
        return []
    if isinstance(cause, Holiday) and cause.name:
        return ["quietest day"]
    if isinstance(cause, Holiday | State):
        return ["quietest day", "Sunday", "quietest hour"] if slots > 7 else ["quietest day", "Sunday"]
    return []


def cycles(points: Points) -> list[Cycle]:
    """Those in which dates can be told apart, and which the history repeats."""
    schema = points.schema
    if not schema.calendar.has_dates or schema.calendar.duration > WEEK:
        return []
    of_month: list[Cycle] = ["month", "month from its end"] if "month" in schema.cycles else []
    return [*of_month, "year"] if "year" in schema.cycles else of_month


def working_days(points: Points) -> list[Cause]:
    """Their number in a week or month; or in finer data the made-up ones, and paydays."""
    calendar = points.schema.calendar
    has_holidays = bool(points.schema.holidays)
    if calendar.unit == "month":
        return [LostWorkingDays()]
    if is_coarse(calendar):
        return [LostWorkingDays(), LostWorkingDays(DATED_BY_ITS_END)] if has_holidays else []
    paydays = [WorkingDay(day) for day in PAYDAYS] if "month" in cycles(points) else []
    return [MadeUpDay(), *paydays] if has_holidays else [*paydays]


# Stretches


def scales(points: Points, holidays: list[Holiday]) -> Iterator[Stretch]:
    """A stretch on each scale by which days can be counted here."""
    known = cycles(points)
    yield from (Dates(cycle) for cycle in known)
    if "month" in known and not is_coarse(points.schema.calendar):
        yield from (Turn(months) for months in ((1, 3, 12) if "year" in known else (1, 3)))
    for holiday in holidays:
        if holiday == Holiday(holiday.name, holiday.fell) and holiday.fell and (moves := _moves(holiday)):
            yield Around(holiday, FAR_REACH if moves > 7 else NEAR_REACH)


def _moves(holiday: Holiday) -> int:
    """Between its earliest date and its latest, if it comes once a year. The days around a fixed one are dates."""
    place, days = holiday.fell[0]
    starts = holiday.starts(place, *years_of(np.array(days)))
    is_yearly = len(starts) > 1 and np.diff(starts).min() >= LEAST_BETWEEN_FEASTS
    return int(np.ptp(position_in("year", starts))) if is_yearly else 0


class StretchFinder:
    """Finds the stretches of a scale in which series lie above or below the steps that they are compared with."""

    def __init__(self, comparisons: Comparisons, scale: Stretch) -> None:
        points = comparisons.points
        positions = len(scale.positions)
        self.scale = scale
        self.overlap = comparisons.overlap
        steps = np.arange(points.steps.min(), points.steps.max() + 1)
        places, place_of_series = ([None], 0) if isinstance(scale, Dates) else points.places
        self.shares = scipy.sparse.vstack([self._shares(points, place, steps) for place in places], format="csr")
        self.rows = (points.steps.T - steps[0] + place_of_series * len(steps)).T.ravel()  # of the shares, by cell
        either = self.shares[:, :positions] + self.shares[:, positions:]
        seen = np.bincount(self.rows, np.isfinite(comparisons.values), either.shape[0]) / comparisons.count
        self.gram = np.zeros((positions, positions))
        for lag in comparisons.lags:
            changes = either[lag:] - either[:-lag]
            self.gram += (changes.T @ changes.multiply(np.minimum(seen[lag:], seen[:-lag])[:, None])).toarray()
        self.starts = np.arange(positions)
        self.ends = self.starts + np.arange(1, positions // 2 + 1)[:, None]  # by length and start
        sums = np.pad(np.tile(self.gram, (2, 2)).cumsum(axis=0).cumsum(axis=1), (1, 0))
        self.information = (
            sums[self.ends, self.ends] - 2 * sums[self.starts, self.ends] + sums[self.starts, self.starts]
        )

    def _shares(self, points: Points, place: str | None, steps: np.ndarray) -> "scipy.sparse.csr_array":
        """The share of each step at each position, on even occasions and then on odd ones."""
        positions = self.scale.positions
        first, end = days_of_steps(points.schema.calendar, steps)
        step = np.repeat(np.arange(len(steps)), end - first)
        days = first[step] + np.arange(len(step)) - np.searchsorted(step, step)
        position = self.scale.position(place, days) - positions.start
        inside = (position >= 0) & (position < len(positions))
        columns = self.scale.occasions(days) % 2 * len(positions) + position
        shares = 1 / (end - first)[step[inside]]
        return scipy.sparse.csr_array((shares, (step[inside], columns[inside])), shape=(len(steps), 2 * len(positions)))

    def find(self, net_misses: np.ndarray) -> list[Stretch]:
        """For all series together, and for the few whose even and odd occasions are most alike."""
        count = len(net_misses)
        starts = np.arange(count + 1) * net_misses.shape[1]
        by_step = scipy.sparse.csr_array((net_misses.ravel(), self.rows, starts), shape=(count, self.shares.shape[0]))
        scores = (by_step @ self.shares).toarray().reshape(count, 2, -1)
        found = self._best(scores.sum(axis=0) / np.sqrt(count), STRETCHES_AT_ONCE)
        running = scores.cumsum(axis=2)
        running -= running.mean(axis=2, keepdims=True)
        likeness = (running[:, 0] * running[:, 1]).sum(axis=1)
        for series in np.argsort(-likeness)[: SERIES_AT_ONCE * (count > 1)]:
            found += self._best(scores[series], 1)
        return found

    def _best(self, scores: np.ndarray, most: int) -> list[Stretch]:
        """From 2 × positions. Each stretch is taken out before the next is sought."""
        found = []
        is_possible = self.scale.wraps | (self.ends <= len(self.starts))
        for _ in range(most):
            running = np.pad(np.tile(scores, 2).cumsum(axis=1), ((0, 0), (1, 0)))
            even, odd = running[:, self.ends] - running[:, None, self.starts]
            total = even + odd
            recurs = np.minimum(even * total, odd * total) > EACH_HALF * total**2
            sizes = (recurs & is_possible) * np.abs(total) / np.sqrt(self.overlap * self.information.clip(0) + 1)
            best = np.unravel_index(sizes.round(6).argmax(), sizes.shape)
            if sizes[best] < LEAST_SCORE:
                break
            length = int(best[0]) + 1
            found.append(replace(self.scale, first=self.scale.positions[best[1]], length=length))
            inside = (self.starts - best[1]) % len(self.starts) < length
            scores = scores - np.outer([even[best], odd[best]], self.gram @ inside) / self.information[best]
        return found
