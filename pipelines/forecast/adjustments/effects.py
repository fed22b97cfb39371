"""Effects: how what is known ahead, such as a price, a closure, Easter or the first of the month, changes a target.

`Effects` is what a forecaster has learnt from all series. Each term multiplies a series by `exp(strength × cause)`, or
adds to one that is signed. `SeriesEffects` is the same for the series of one panel, with the strengths that their own
rows show. No series' strength depends on the others in that panel.
"""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np

from ...core.panel import Panel
from ..inputs.schema import Schema
from ..inputs.selling import IS_MIXED
from .causes import Cause
from .comparisons import LEAST_FACTOR, ClosureSigns, Comparisons, Contrast, Presence, effect_of, signed_series
from .curves import Curve, contrast_of_changes
from .points import Habits, Points, Rest, is_coarse
from .strengths import Response, own_strengths

CELLS_AT_ONCE = 250_000  # small enough for the processor's cache
LEAST_TO_DOUBT = 2.5  # values expected under a closure, for one of them to be taken for a wrong value
NEW_VALUE = 0.02  # of the range seen: a planned value that lies further outside it is new


@dataclass(frozen=True)
class Term:
    target: int
    cause: Cause
    response: Response
    added: bool = False  # to signed series, in units of their usual deviation; it then leaves the others alone
    rest: Rest | None = None  # a strength of 1 then makes a step just like that time of rest
    lasting: float = 1.0  # how much of a series' departure from the shared strength outlasts the rows that show it

    @property
    def is_open_curve(self) -> bool:
        """Whether it is the effect of a number that members are shown, and so could learn in their own way."""
        return isinstance(self.cause, Curve) and not self.cause.is_withheld

    def amounts(self, points: Points, habits: Habits, units: np.ndarray) -> np.ndarray:
        """How far the cause is present at each point. `units` are those of the S series."""
        amounts = self.cause.at(points, habits)
        if self.rest:
            amounts *= habits.way_to_rest(points, self.target, self.rest, added=self.added)
            amounts /= units[points.series] if self.added else 1
        return amounts

    def is_by_days(self, schema: Schema) -> bool:
        return self.cause.counts_days and is_coarse(schema.calendar) and not self.added

    def presence(self, comparisons: Comparisons, habits: Habits) -> Presence:
        amounts = self.amounts(comparisons.points, habits, comparisons.unit)
        return presence_of(self.cause, amounts, comparisons.points, by_days=self.is_by_days(habits.schema))

    def contrast(self, comparisons: Comparisons, habits: Habits) -> Contrast:
        presence = self.presence(comparisons, habits)
        if isinstance(self.cause, Curve) and self.cause.counts_changes:
            return contrast_of_changes(comparisons, presence)
        return comparisons.contrast(presence)


@dataclass(frozen=True)
class Closure:
    """A cause under which some or all series are exactly zero."""

    target: int
    cause: Cause
    odds: float  # the log of the odds that a series closes, before its own rows are seen

    def closed(self, signs: ClosureSigns) -> np.ndarray:
        """S: whether each series closes."""
        is_open = signs.is_open
        if self.odds > 0:
            is_open = is_open & ((signs.found > 1) | (signs.expected < LEAST_TO_DOUBT))
        return ~is_open & (self.odds + signs.evidence(repeated=not self.cause.is_declared) > 0)

    def presence(self, comparisons: Comparisons, habits: Habits) -> Presence:
        return presence_of(self.cause, self.cause.at(comparisons.points, habits), comparisons.points)


def presence_of(cause: Cause, amounts: np.ndarray, points: Points, *, by_days: bool = False) -> Presence:
    cells = np.flatnonzero(amounts != 0)
    return Presence(cells, amounts.ravel()[cells], cause.occasions(points.days.ravel()[cells]), by_days)


@dataclass(frozen=True)
class SeriesEffects:
    """The effects on the S series of one panel."""

    terms: list[tuple[Term, np.ndarray]] = field(default_factory=list)  # each with S strengths
    closures: list[tuple[Closure, np.ndarray]] = field(default_factory=list)  # each with S flags
    units: np.ndarray = field(default_factory=lambda: np.ones((0, 0)))  # S×C, of what is added
    habits: Habits | None = None

    def __bool__(self) -> bool:
        return bool(self.terms or self.closures)

    @property
    def causes(self) -> list[Cause]:
        return [closure.cause for closure, _ in self.closures] + [term.cause for term, _ in self.terms]

    def factors(self, points: Points) -> np.ndarray:
        """What multiplies each point's ordinary value, with a last axis for the targets. A closure is 0."""
        logs = self._total(points, added=False)
        factors = np.exp(logs.clip(np.log(LEAST_FACTOR), -np.log(LEAST_FACTOR)))
        return self._closed(factors, points)

    def amounts(self, points: Points) -> np.ndarray | None:
        """What is added to each point after that, if anything is."""
        if not any(term.added and strengths.any() for term, strengths in self.terms):
            return None
        return self._closed(self._total(points, added=True) * self.units[points.series], points)

    def without(self, groups: set[str]) -> "SeriesEffects":
        """With the causes of these groups switched off."""
        terms = [each for each in self.terms if each[0].cause.group not in groups]
        closures = [each for each in self.closures if each[0].cause.group not in groups]
        return replace(self, terms=terms, closures=closures)

    def curves(self) -> "SeriesEffects":
        """The effects of the numbers that members are shown, alone."""
        return replace(self, terms=[each for each in self.terms if each[0].is_open_curve], closures=[])

    def _total(self, points: Points, *, added: bool) -> np.ndarray:
        total = np.zeros((len(points.schema.targets), *points.steps.shape))
        for term, strengths in self.terms:
            if self.habits and term.added == added and strengths.any():
                amounts = term.amounts(points, self.habits, self.units[:, term.target])
                present = amounts != 0
                own = strengths[points.series[present]]
                total[term.target][present] += effect_of(own, amounts[present], by_days=term.is_by_days(points.schema))
        return np.ascontiguousarray(np.moveaxis(total, 0, -1))

    def _closed(self, values: np.ndarray, points: Points) -> np.ndarray:
        for closure, closed in self.closures:
            if self.habits and closed.any():
                values[..., closure.target] *= 1 - closure.cause.at(points, self.habits) * closed[points.series]
        return values


@dataclass(frozen=True)
class Effects:
    """What a forecaster has learnt of effects."""

    terms: list[Term] = field(default_factory=list)
    closures: list[Closure] = field(default_factory=list)
    lags: list[int] = field(default_factory=list)  # between the steps that are compared
    history: int = 0  # how many steps show a series' own strengths
    seen: dict[str, list[float]] = field(default_factory=dict)  # each known-future number's least and greatest

    def __bool__(self) -> bool:
        return bool(self.terms or self.closures)

    @property
    def all(self) -> list[Term | Closure]:
        return [*self.terms, *self.closures]

    @property
    def has_curves(self) -> bool:
        return any(term.is_open_curve for term in self.terms)

    def of_series(self, rows: Points, hidden: int) -> SeriesEffects:
        """From the rows of a panel up to its origins, but for the newest `hidden` steps."""
        panel = rows.panel
        schema = rows.schema
        found = SeriesEffects(
            terms=[(term, np.zeros(len(panel))) for term in self.terms],
            closures=[(closure, np.zeros(len(panel), bool)) for closure in self.closures],
            units=np.ones((len(panel), len(schema.targets))),
            habits=Habits(panel, schema, panel.origin - hidden),
        )
        self.fit(found, rows, hidden)
        return found

    def fit(self, found: SeriesEffects, rows: Points, hidden: int) -> None:
        """Fill in each series' strengths and closures."""
        panel = rows.panel
        length = int(np.clip((panel.origin - hidden - panel.start).max(initial=0) + 1, 1, self.history))
        at_once = max(CELLS_AT_ONCE // length, 1)
        for first in range(0, len(panel), at_once):
            series = np.arange(first, min(first + at_once, len(panel)))
            window = Window.of(panel.take(series), rows.schema, hidden, length, self.lags)
            for target in {each.target for each in self.all}:
                for chosen, comparisons, habits in window.compared(target):
                    _fit_series(found, series[chosen], target, comparisons, habits)

    def new_values(self, panel: Panel, schema: Schema) -> dict[str, np.ndarray]:
        """By known-future number, the places of the series that plan a value beyond any that was seen, if any do."""
        found: dict[str, np.ndarray] = {}
        if not self.seen:
            return found
        plan = Points.of_windows(panel, schema, panel.origin + 1, schema.horizon)
        habits = Habits(panel, schema, panel.origin)
        curves = [term.cause for term in self.terms if isinstance(term.cause, Curve)]
        for column, seen in self.seen.items():
            relative = next((curve for curve in curves if curve.column == column and curve.relative), None)
            if relative:
                is_new = _is_outside(relative.positions(plan, habits), *relative.seen)
            else:
                is_new = _is_outside(plan.values(column), *seen)
            if is_new.any():  # the series may not have been in the sample that was learnt from
                past = Points.of_windows(panel, schema, panel.origin + 1 - habits.length, habits.length).values(column)
                low, high = (each.reduce(past, axis=1, keepdims=True) for each in (np.fmin, np.fmax))
                is_new &= ~((plan.values(column) >= low) & (plan.values(column) <= high))
            if is_new.any():
                found[column] = np.flatnonzero(is_new.any(axis=1))
        return found

    def to_stored(self) -> dict[str, Any]:
        def stored(each: Term | Closure) -> dict[str, Any]:
            return asdict(each) | {"cause": each.cause.to_stored()}

        parts = {"terms": list(map(stored, self.terms)), "closures": list(map(stored, self.closures))}
        return {"kind": type(self).__name__} | vars(self) | parts

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> Self:
        terms = [
            Term(**each | {"cause": Cause.from_stored(each["cause"]), "response": Response(**each["response"])})
            for each in stored["terms"]
        ]
        closures = [Closure(**each | {"cause": Cause.from_stored(each["cause"])}) for each in stored["closures"]]
        return cls(terms, closures, stored["lags"], stored["history"], stored["seen"])


@dataclass(frozen=True)
class Window:
    """The newest steps of a panel's series whose targets may be read, and after them room for a lag."""

    points: Points
    habits: Habits
    length: int
    lags: list[int]

    @classmethod
    def of(cls, panel: Panel, schema: Schema, hidden: int, length: int, lags: list[int]) -> "Window":
        last = panel.origin - hidden
        points = Points.of_windows(panel, schema, last + 1 - length, length + max(lags))
        return cls(points, Habits(panel, schema, last), length, lags)

    def compared(self, target: int) -> list[tuple[np.ndarray, Comparisons, Habits]]:
        """The series that effects multiply, and then the signed ones: their positions, comparisons and habits."""
        panel = self.points.panel
        schema = self.points.schema
        values = self.points.read(panel.targets[:, target])
        values[:, self.length :] = np.nan
        is_signed = signed_series(values)
        if IS_MIXED in panel.carried:
            values[self.points.read(panel.carried[IS_MIXED][:, 0]) == 1] = np.nan
        groups = []
        for added in np.unique(is_signed).tolist():
            chosen = np.flatnonzero(is_signed == added)
            points = self.points
            habits = self.habits
            if len(chosen) < len(panel):
                points = Points.of_windows(panel.take(chosen), schema, points.steps[chosen, 0], values.shape[1])
                habits = Habits(points.panel, schema, habits.last[chosen])
            groups.append((chosen, Comparisons(points, values[chosen], self.lags, added=added), habits))
        return groups


def _fit_series(
    found: SeriesEffects, series: np.ndarray, target: int, comparisons: Comparisons, habits: Habits
) -> None:
    """Fill in what was `found` for these series. Each term is fitted in turn, first leniently and then strictly."""
    found.units[series, target] = comparisons.unit
    for closure, closed in found.closures:
        if closure.target == target:
            presence = closure.presence(comparisons, habits)
            closed[series] = closure.closed(comparisons.closure_signs(presence))
            comparisons.close(presence, closed[series])
    fitted = []
    for term, strengths in found.terms:
        if term.target == target and term.added == comparisons.added:
            strengths[series] = term.response.strength
            if term.response.is_fixed:
                comparisons.add(term.presence(comparisons, habits), strengths[series])
                continue
            contrast = term.contrast(comparisons, habits)
            comparisons.add(contrast.presence, strengths[series])
            fitted.append((term, strengths, contrast))
    for strict in (False, True) if fitted else ():
        comparisons.settle()
        for term, strengths, contrast in fitted:
            comparisons.add(contrast.presence, strengths[series], sign=-1)
            strengths[series] = own_strengths(contrast, term.response, strengths[series], strict=strict)
            comparisons.add(contrast.presence, strengths[series])
    for term, strengths, _ in fitted:
        passing = (1 - term.lasting) * (strengths[series] - term.response.strength)
        strengths[series] -= passing
        if isinstance(term.cause, Curve) and term.cause.is_one_way:
            strengths[series] = strengths[series].clip(0)


def _is_outside(values: np.ndarray, low: float, high: float) -> np.ndarray:
    margin = NEW_VALUE * (high - low)
    return (values < low - margin) | (values > high + margin)
