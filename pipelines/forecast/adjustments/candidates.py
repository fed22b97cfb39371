"""The causes that are worth a trial: those that the config declares, and dates shaped to the data."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from ...core.calendar import DAY, WEEK
from ..inputs.holidays import days_by_holiday, days_in_lieu, years_of
from .causes import POSITIONS, Cause, Cycle, Dates, Holiday, State, WorkingDay, number_of, position_in
from .comparisons import Comparisons
from .points import Points, Rest, days_of_steps, is_coarse, steps_per_week

DAYS_AROUND = (-2, -1, 1, 2)
WEEKS_AROUND = (-7, 6, 7)  # with 6, a holiday falls into a week that is dated by its last day
MOST_HOLIDAYS = 40
PAYDAYS = (1, 10, 15, 20, 25, 31)

STRETCHES_AT_ONCE = 3
SERIES_AT_ONCE = 3
LEAST_SCORE = 3.5  # standard errors, by the noise alone
EACH_HALF = 0.2  # of a stretch's score must come from the even years or months, and from the odd ones


# Declared causes


def states(points: Points) -> Iterator[tuple[State, bool]]:
    """Each state of each known-future column, and whether it may have an effect and not only close."""
    for column, encoding in points.schema.future.items():
        values = points.values(column)
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
        count_of: dict[float | None, int] = dict(zip(distinct.tolist(), counts.tolist(), strict=True))
        if encoding.categories is not None:
            count_of = {value: count for value, count in count_of.items() if value in encoding.categories}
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
    if isinstance(cause, Holiday) and (cause.offset or cause.part != "all"):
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


def paydays(points: Points) -> list[WorkingDay]:
    is_daily = points.schema.calendar.duration < 2 * DAY
    return [WorkingDay(day) for day in PAYDAYS] if is_daily and "month" in cycles(points) else []


# Dates


class DateFinder:
    """Finds the stretches of a cycle in which series lie above or below the steps that they are compared with."""

    def __init__(self, comparisons: Comparisons, cycle: Cycle) -> None:
        points, positions = comparisons.points, POSITIONS[cycle]
        self.cycle = cycle
        self.overlap = comparisons.overlap
        self.steps = points.steps - points.steps.min()
        first, end = days_of_steps(points.schema.calendar, points.steps.min() + np.arange(self.steps.max() + 1))
        step = np.repeat(np.arange(len(first)), end - first)
        days = first[step] + np.arange(len(step)) - np.searchsorted(step, step)
        columns = number_of(cycle, days) % 2 * positions + position_in(cycle, days)
        # The share of each step at each position, in even cycles and then in odd ones.
        self.shares = sparse.csr_array((1 / (end - first)[step], (step, columns)), shape=(len(first), 2 * positions))
        either = self.shares[:, :positions] + self.shares[:, positions:]
        seen = np.bincount(self.steps.ravel(), np.isfinite(comparisons.values)) / comparisons.count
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

    def find(self, net_misses: np.ndarray) -> list[Dates]:
        """For all series together, and for the few whose even and odd cycles are most alike."""
        count, positions = len(net_misses), POSITIONS[self.cycle]
        starts = np.arange(count + 1) * net_misses.shape[1]
        by_step = sparse.csr_array(
            (net_misses.ravel(), self.steps.ravel(), starts), shape=(count, self.shares.shape[0])
        )
        scores = (by_step @ self.shares).toarray().reshape(count, 2, positions)
        found = self._best(scores.sum(axis=0) / np.sqrt(count), STRETCHES_AT_ONCE)
        running = scores.cumsum(axis=2)
        running -= running.mean(axis=2, keepdims=True)
        likeness = (running[:, 0] * running[:, 1]).sum(axis=1)
        for series in np.argsort(-likeness)[: SERIES_AT_ONCE * (count > 1)]:
            found += self._best(scores[series], 1)
        return found

    def _best(self, scores: np.ndarray, most: int) -> list[Dates]:
        """From 2 × positions. Each stretch is taken out before the next is sought."""
        found = []
        for _ in range(most):
            running = np.pad(np.tile(scores, 2).cumsum(axis=1), ((0, 0), (1, 0)))
            even, odd = running[:, self.ends] - running[:, None, self.starts]
            total = even + odd
            recurs = np.minimum(even * total, odd * total) > EACH_HALF * total**2
            sizes = recurs * np.abs(total) / np.sqrt(self.overlap * self.information.clip(0) + 1)
            best = np.unravel_index(sizes.round(6).argmax(), sizes.shape)
            if sizes[best] < LEAST_SCORE:
                break
            dates = Dates(self.cycle, first=int(best[1]), length=int(best[0]) + 1)
            found.append(dates)
            inside = (self.starts - dates.first) % len(self.starts) < dates.length
            scores = scores - np.outer([even[best], odd[best]], self.gram @ inside) / self.information[best]
        return found
