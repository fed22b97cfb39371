"""Finding the effects that a panel's series share.

A value is modelled as its series' moving level, times its series' seasonal profile, times the effects. Each of these is
fitted in turn with the others held fixed. All series may be high on one day by chance, so an effect counts only if it
stands out from how much such days differ among themselves.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...core.calendar import DAY, WEEK
from ...core.panel import Panel
from ..inputs.clock import to_local
from ..inputs.schema import Schema
from .effects import Effect, Effects, Points

MOST_CELLS = 600_000
PASSES = 4
LEAST_EFFECT = 0.02
LEAST_FACTOR = 0.01  # an effect may come close to a closure, but is none
OF_THE_MONTH = ("day of month", "days to month end", "first or last working day")
EVIDENCE = dict.fromkeys(OF_THE_MONTH, 3.5) | {"day of year": 4.0}  # standard errors; other causes need 3


@dataclass(frozen=True)
class _Cause:
    """The rows of a panel grouped by state, and within that by date, into occasions."""

    name: str
    column: str
    states: np.ndarray
    state_of_row: np.ndarray
    occasion_of_row: np.ndarray
    state_of_occasion: np.ndarray

    @classmethod
    def of(cls, name: str, column: str, points: Points, dates: np.ndarray) -> "_Cause":
        states, codes = np.unique(points.states(name, column), return_inverse=True)
        occasions, occasion_of_row = np.unique(codes * (dates.max() + 1) + dates, return_inverse=True)
        return cls(name, column, states, codes, occasion_of_row, occasions // (dates.max() + 1))

    def sums(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.state_of_row, rows, len(self.states))


def learn_effects(sample: Panel, schema: Schema) -> Effects:
    """From the rows of `sample` up to its origins."""
    most_rows = MOST_CELLS // len(schema.targets)
    panel = sample.take(np.flatnonzero(sample.offsets[:-1] < most_rows)).tail(max(most_rows, 1200))
    if not (len(panel.targets) and schema.adjusts.effects):
        return Effects()
    points, calendar = Points.of_rows(panel, schema), schema.calendar
    dates = points.dates.astype(np.int64) if calendar.has_dates else points.steps
    causes = [_Cause.of(*cause, points, dates - dates.min()) for cause in _causes(points)]
    effects = []
    for target, values in enumerate(panel.targets.T):
        for closure in _closures(target, values, causes, points):
            effects.append(closure)
            values = np.where(closure.at(points) == 0, np.nan, values)
        if np.nansum(values) > 0 and (values < 0).sum() <= 0.02 * np.isfinite(values).sum():  # else nothing multiplies
            for effect in _month_length(target, values, points):
                effects.append(effect)
                values = values / effect.at(points)
            effects += _multipliers(target, np.maximum(values, 0), causes, points) if causes else []
    return Effects(effects)


def _causes(points: Points) -> Iterator[tuple[str, str]]:
    schema = points.schema
    for column, encoding in schema.future.items():
        if encoding.categories is not None:
            yield "category", column
        else:
            yield "amount" if encoding.takes_few else "any amount", column
    if schema.holidays:
        yield from (("any holiday", ""), ("holiday", ""))  # the first also serves a holiday that was never seen
    if schema.calendar.has_dates and schema.calendar.duration < 2 * DAY:
        yield from ((cause, "") for cause in OF_THE_MONTH if "month" in schema.cycles)
        yield from (("day of year", ""),) if "year" in schema.cycles else ()


def _closures(target: int, values: np.ndarray, causes: list[_Cause], points: Points) -> Iterator[Effect]:
    """States in which the target is nearly always zero, though its series seldom are on such a weekday or hour.

    The state that explains most goes first, so that a holiday on which most shops are flagged closed closes no others.
    """
    zero, left, slot = values == 0, np.isfinite(values), _slots(points)[0]
    while (zero & left).any():
        best, found = 12.0, None  # the log of the odds against so many zeros by chance
        for cause in causes:
            rows, zeros = cause.sums(left), cause.sums(zero & left)
            for state in np.flatnonzero((zeros >= 0.98 * rows) & (rows >= 3) & ~np.isnan(cause.states)):
                inside = cause.state_of_row == state
                other_zeros, other_rows = (np.bincount(slot, each & left & ~inside) for each in (zero, left))
                surprise = -np.log((other_zeros + 0.5) / (other_rows + 0.5))[slot[inside & left & zero]]
                by_date = np.bincount(cause.occasion_of_row[inside & left & zero], surprise)
                evidence = by_date.sum() - by_date.max() * (cause.name in EVIDENCE)  # one date alone proves nothing
                if evidence > best:
                    best, found = evidence, (cause, state)
        if not found:
            return
        cause, state = found
        left &= cause.state_of_row != state
        yield Effect(target, cause.name, cause.column, [float(cause.states[state])], [0.0])


def _slots(points: Points) -> tuple[np.ndarray, int]:
    """A number for each series and place in its season, and that season's length. Hours go by the week."""
    calendar = points.schema.calendar
    season = calendar.seasons[-1 if calendar.duration < DAY else 0]
    return points.series * season + to_local(calendar, points.steps) % season, season


def _month_length(target: int, values: np.ndarray, points: Points) -> Iterator[Effect]:
    """Monthly values grow with the days in the month if they are smoother per day."""
    calendar = points.schema.calendar
    if calendar.unit != "month" or calendar.every != 1:
        return
    lengths = [28.0, 29.0, 30.0, 31.0]
    effect = Effect(target, "month length", "", lengths, [days / 30.4375 for days in lengths])
    with np.errstate(divide="ignore", invalid="ignore"):
        bends = np.abs([np.diff(np.log(each), 2) for each in (values, values / effect.at(points))])
    usable = np.isfinite(bends).all(axis=0) & (points.series[2:] == points.series[:-2])
    if usable.sum() >= 24:
        gain = bends[0, usable] - bends[1, usable]
        if gain.mean() > max(0.03 * bends[0, usable].mean(), 3 * gain.std() / np.sqrt(len(gain))):
            yield effect


def _multipliers(target: int, values: np.ndarray, causes: list[_Cause], points: Points) -> list[Effect]:
    seen, values = np.isfinite(values), np.nan_to_num(values)
    factors = [np.ones(len(cause.states)) for cause in causes]
    total, profile = np.ones(len(values)), np.ones(len(values))
    for _ in range(PASSES):
        level, profile, weight = _ordinary(values, seen * total, profile, points)
        for index, cause in enumerate(causes):
            total /= factors[index][cause.state_of_row]
            factors[index] = _factors(cause, values * weight, seen * level * profile * total * weight)
            total *= factors[index][cause.state_of_row]
        if all((each == 1).all() for each in factors):
            return []
    effects = []
    for cause, each in zip(causes, factors, strict=True):
        if (each != 1).any():
            kept = ~np.isnan(cause.states) & ((each != 1) | (cause.name == "amount"))
            effects.append(Effect(target, cause.name, cause.column, cause.states[kept].tolist(), each[kept].tolist()))
    return effects


def _ordinary(
    values: np.ndarray, effect: np.ndarray, profile: np.ndarray, points: Points
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's level and seasonal factor, and a weight that puts series on one scale. `effect` is 0 in a gap."""
    panel, calendar = points.panel, points.schema.calendar
    slot, season = _slots(points)
    reach = max(6, round((2 if calendar.duration < DAY else 6.5) * WEEK / calendar.duration))
    rows = np.arange(len(values))
    low = np.maximum(rows - reach, panel.offsets[points.series])
    high = np.minimum(rows + reach + 1, panel.offsets[points.series + 1])
    mean = (np.bincount(points.series, values) / (np.bincount(points.series, effect) + 1e-9))[points.series]
    relative = values / np.where(mean > 0, mean, 1)  # or a huge series would drown the sums of its neighbours

    def moving_sum(terms: np.ndarray) -> np.ndarray:
        sums = np.concatenate([[0], terms.cumsum()])
        return sums[high] - sums[low]

    level = np.maximum(moving_sum(relative), 0) / (moving_sum(effect * profile) + 1e-6)
    if len(values) >= 3 * season * len(panel):
        profile = ((np.bincount(slot, relative) + 0.1) / (np.bincount(slot, level * effect) + 0.1))[slot]
    return level * mean, profile, 1 / np.where(mean > 0, mean * np.maximum(level, 0.25), np.inf)


def _factors(cause: _Cause, actual: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """By state: 1, unless its occasions agree on something else."""
    actual, expected = (np.bincount(cause.occasion_of_row, rows) for rows in (actual, expected))
    # A date on which little was expected, such as a Sunday, does not confirm the effect of a day of the calendar.
    least = 0.1 * np.median(expected) if cause.name in EVIDENCE else 0
    used = (expected > least + 1e-3) & ~np.isnan(cause.states[cause.state_of_occasion])
    state, actual, expected = cause.state_of_occasion[used], actual[used], expected[used]

    def sums(terms: np.ndarray | None) -> np.ndarray:
        return np.bincount(state, terms, len(cause.states))

    count, size = sums(None), sums(expected) + 1e-12
    if (count > 0).sum() < 2:
        return np.ones(len(count))
    ratio = sums(actual) / size
    usual = np.median(ratio[count > 0]) if cause.name.startswith("day of") else ratio[sums(expected > 0).argmax()]
    squares = sums((actual - ratio[state] * expected) ** 2 / expected)
    pooled = squares.sum() / max((count[count > 0] - 1).sum(), 1)
    variance = np.maximum(squares / np.maximum(count - 1, 1), pooled) / size
    change = ratio - usual
    is_real = (change**2 > EVIDENCE.get(cause.name, 3.0) ** 2 * variance) & (np.abs(change) > LEAST_EFFECT * usual)
    is_real &= (count >= (2 if cause.name in EVIDENCE else 1)) & (usual > 0)
    factors = np.ones(len(count))
    factors[is_real] += (change[is_real] - variance[is_real] / change[is_real]) / usual  # the less sure, the nearer 1
    return np.maximum(factors, LEAST_FACTOR)
