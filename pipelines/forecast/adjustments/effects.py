"""Effects: how a known state, such as closed, on promotion, Easter or the first of the month, multiplies a target."""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...core.panel import Panel
from ..inputs.clock import dates_of, day_of_month, day_of_year, month_length
from ..inputs.holidays import ORDINARY, holiday_states, place_of
from ..inputs.schema import Schema

BLANK_AMOUNT = -1e300  # the state of a number that is blank in a row that exists
SERIES_SPREAD = 0.4  # how far series are expected to differ in their response to an effect, as a share of it
EFFECT_HISTORY = 400  # steps that show a series' own response, and that a closure may last


@dataclass(frozen=True)
class Points:
    """Some steps of some series of a panel, as two arrays of one shape. The steps need not have rows."""

    panel: Panel
    schema: Schema
    series: np.ndarray
    steps: np.ndarray
    unplanned: np.ndarray | None = None  # S: series whose blank amounts are missing from a plan, and so no state

    @classmethod
    def of_rows(cls, panel: Panel, schema: Schema) -> "Points":
        return cls(panel, schema, np.repeat(np.arange(len(panel)), panel.lengths), panel.steps())

    @cached_property
    def rows(self) -> np.ndarray:
        """Positions in the panel's arrays; -1 outside a series."""
        place = self.steps - self.panel.start[self.series]
        inside = (place >= 0) & (place < self.panel.lengths[self.series])
        return np.where(inside, self.panel.offsets[self.series] + place, -1)

    @cached_property
    def dates(self) -> np.ndarray:
        return dates_of(self.schema.calendar, self.steps)

    @cached_property
    def holidays(self) -> tuple[np.ndarray, np.ndarray]:
        """As `holiday_states` gives them, for the place of each series."""
        is_holiday, states = np.zeros(self.steps.shape, bool), np.full(self.steps.shape, ORDINARY)
        asked = self.schema.holidays
        if isinstance(asked, dict):
            column = self.panel.static[:, list(self.schema.static).index(asked["column"])]
            places = [(place_of(value), (column == value)[self.series]) for value in np.unique(column)]
        else:
            places = [(asked, np.ones(self.steps.shape, bool))]
        for place, chosen in places:
            if place and chosen.any():
                is_holiday[chosen], states[chosen] = holiday_states(place, self.schema.calendar, self.steps[chosen])
        return is_holiday, states

    def states(self, cause: str, column: str = "") -> np.ndarray:
        """The state that a cause is in at each point. NaN where that is not known."""
        if cause in ("category", "amount", "any amount"):
            if not len(self.panel.targets):
                return np.full(self.steps.shape, np.nan)
            values = self.panel.covariates[self.rows, len(self.schema.past) + list(self.schema.future).index(column)]
            is_known = (self.rows >= 0) & self.panel.present[self.rows]
            if self.unplanned is not None:
                is_known &= ~(np.isnan(values) & self.unplanned[self.series])
            values = np.where(np.isnan(values), BLANK_AMOUNT, values)
            values = (values != 0) & (values != BLANK_AMOUNT) if cause == "any amount" else values
            return np.where(is_known, values, np.nan)
        if cause in ("any holiday", "holiday"):
            return self.holidays[cause == "holiday"].astype(float)
        days = np.arange(self.dates.min(), self.dates.max() + 1) if self.dates.size else self.dates
        day, length = day_of_month(days), month_length(days)
        month = days.astype("M8[M]")
        first, last = np.busday_offset(month, 0, "forward"), np.busday_offset(month + 1, -1, "forward")
        of_days = {
            "first or last working day": (days == first) + 2 * (days == last),
            "day of month": day,
            "days to month end": np.minimum(length - day, 3),
            "day of year": day_of_year(days),
            "month length": length,
        }
        return of_days[cause].astype(float)[(self.dates - days[:1]).astype(np.int64)]


@dataclass(frozen=True)
class Effect:
    target: int
    cause: str  # one that `Points.states` knows
    column: str  # the known-future column, for a cause that is one
    states: list[float]  # in order
    factors: list[float]  # any other state has 1. A factor of 0 is a closure

    @property
    def closes(self) -> bool:
        return 0 in self.factors

    def at(self, points: Points) -> np.ndarray:
        states, known, factors = points.states(self.cause, self.column), np.array(self.states), np.array(self.factors)
        place = np.searchsorted(known, states).clip(max=len(known) - 1)
        other: np.ndarray | float = 1.0
        if self.cause == "amount" and not self.closes:  # a discount that is new lies between or beside the known ones
            amounts = known != BLANK_AMOUNT
            other = np.where(states > BLANK_AMOUNT, np.interp(states, known[amounts], factors[amounts]), 1)
        return np.where(known[place] == states, factors[place], other)


@dataclass(frozen=True)
class SeriesEffects:
    """The effects as the series of one panel feel them."""

    terms: list[Effect] = field(default_factory=list)
    responses: list[np.ndarray] = field(default_factory=list)  # for each term, the S powers of its factors

    def __bool__(self) -> bool:
        return bool(self.terms)

    def factors(self, points: Points) -> np.ndarray:
        return _product(self.terms, self.responses, points)


@dataclass(frozen=True)
class Effects:
    """What a forecaster has learnt of effects."""

    terms: list[Effect] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.terms)

    @property
    def history(self) -> int:
        """How many more steps of a series it needs."""
        return EFFECT_HISTORY if self.terms else 0

    def of_series(self, rows: Points, hidden: int) -> SeriesEffects:
        """From all rows of a panel but the newest `hidden` steps."""
        return SeriesEffects(self.terms, _responses(self.terms, rows, hidden))

    def to_stored(self) -> Any:
        return [asdict(term) for term in self.terms]

    @classmethod
    def from_stored(cls, stored: Any) -> "Effects":
        """Of any format. Format 1 has an empty list."""
        return cls([Effect(**term) for term in stored])


def _product(effects: list[Effect], responses: list[np.ndarray], points: Points) -> np.ndarray:
    product = np.ones((*points.steps.shape, len(points.schema.targets)))
    for effect, response in zip(effects, responses, strict=True):
        product[..., effect.target] *= effect.at(points) ** response[points.series]
    return product


def _responses(effects: list[Effect], points: Points, hidden: int) -> list[np.ndarray]:
    """A series may feel an effect more or less than the others do. Its changes over a season show by how much."""
    panel, season = points.panel, points.schema.season
    responses = [np.ones(len(panel)) for _ in effects]
    age = panel.origin[points.series] - hidden - points.steps
    for target in {effect.target for effect in effects if not effect.closes}:
        factors = {index: effect.at(points) for index, effect in enumerate(effects) if effect.target == target}
        values = np.where(np.all([each > 0 for each in factors.values()], axis=0), panel.targets[:, target], np.nan)
        inside = (age >= 0) & (age < EFFECT_HISTORY)
        zeros, seen = (np.bincount(points.series, inside & each, len(panel)) for each in (values <= 0, values >= 0))
        rows = np.flatnonzero(inside & (points.steps - season >= panel.start[points.series]) & (values > 0))
        rows = rows[(values[rows - season] > 0) & (zeros <= 0.2 * seen)[points.series[rows]]]
        series = points.series[rows]

        def sums(terms: np.ndarray | None, series: np.ndarray = series) -> np.ndarray:
            return np.bincount(series, terms, len(panel))

        logs = {i: np.log(each[rows] / each[rows - season]) for i, each in factors.items() if not effects[i].closes}
        change = np.log(values[rows] / values[rows - season])
        left = change - sum(logs.values())
        noise = np.minimum(sums(change**2), sums(left**2)) / np.maximum(sums(None), 1)
        for index, log in [*logs.items()] * 2:
            left += (responses[index][series] - 1) * log
            doubt = 2 * noise / SERIES_SPREAD**2 + 1e-9  # each value takes part in two changes
            responses[index] = (1 + sums(left * log) / (sums(log**2) + doubt)).clip(-1, 2.5)
            left -= (responses[index][series] - 1) * log
        for index in logs:
            responses[index][(noise == 0) & (sums(change**2) == 0) & (sums(logs[index] ** 2) > 0)] = 0
    return responses
