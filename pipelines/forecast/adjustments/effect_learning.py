"""Learning the effects on a panel's series: what is read, the search for each target, and what is kept of it."""

from dataclasses import replace

import numpy as np

from ...core.calendar import YEAR, Calendar
from ...core.panel import Panel
from ..inputs.schema import Schema
from . import candidates
from .curves import Curve
from .deadline import Deadline
from .effects import Closure, Effects, Term, Window
from .points import Points, is_coarse, steps_per_week
from .selection import Selection, comes_yearly
from .stockouts import with_demand
from .strengths import Response

MOST_CELLS = 400_000
LEAST_STEPS = 1200  # of a series are read, however many targets it has
OWN_HISTORY = 400  # steps that show a series' own strengths, or
OWN_YEARS = 3.1  # for what comes once a year, but at most
MOST_OWN_HISTORY = 9000  # steps
LEAST_STRETCHES = 3  # of that length, to tell whether a series' own strengths last
TRUSTED_DEPARTURE = 0.3  # of the shared strength: each series counts as if one this large had lasted


def learn_effects(sample: Panel, schema: Schema, deadline: Deadline | None = None) -> Effects:
    """From the rows of `sample` up to its origins."""
    if not schema.adjusts.effects or not len(sample.targets):
        return Effects()
    most_cells = MOST_CELLS // len(schema.targets)
    lengths = np.maximum(sample.origin - sample.start + 1, 1)
    length = int(min(lengths.max(), 2 * np.quantile(lengths, 0.9), max(most_cells // min(len(sample), 4), LEAST_STEPS)))
    panel = sample.take(np.arange(min(len(sample), max(most_cells // length, 1))))
    lags = _lags(schema.calendar, int(np.median(lengths)))
    terms: list[Term] = []
    closures: list[Closure] = []
    window = Window.of(with_demand(panel, schema), schema, 0, length, lags)
    if schema.future or schema.holidays or candidates.cycles(window.points) or schema.calendar.unit == "month":
        for target in range(len(schema.targets)):
            own = (deadline or Deadline()).part(1 / (len(schema.targets) - target))
            groups = window.compared(target)
            for done, (_, comparisons, habits) in enumerate(groups):
                terms += Selection(target, comparisons, habits, closures, own.part(1 / (len(groups) - done))).run()
    effects = Effects(terms, closures, lags, _own_history(schema, [*terms, *closures]), _ranges(sample, schema))
    return _with_lasting_shares(effects, window)


def _with_lasting_shares(effects: Effects, window: Window) -> Effects:
    """Judge the strengths that each stretch of history shows against those that all of it shows.

    A number such as a temperature drifts for weeks on end, and so may pass for the cause of any unusual spell. A
    series would then seem unlike the others, until the spell has left its newest rows.
    """
    stretches = window.length // max(effects.history, 1)
    if stretches < LEAST_STRETCHES or not any(isinstance(term.cause, Curve) for term in effects.terms):
        return effects
    overall = _departures(replace(effects, history=window.length), window.points, hidden=0)
    hidden = range(0, stretches * effects.history, effects.history)
    by_stretch = np.array([_departures(effects, window.points, steps) for steps in hidden])
    terms = []
    for place, term in enumerate(effects.terms):
        if isinstance(term.cause, Curve):
            term = replace(term, lasting=_lasting_share(by_stretch[:, place], overall[place], term.response))
        terms.append(term)
    return replace(effects, terms=terms)


def _departures(effects: Effects, points: Points, hidden: int) -> np.ndarray:
    """Terms × S: from the shared strengths. A series that a term leaves alone has none."""
    found = effects.of_series(points, hidden).terms
    return np.array([np.where(strengths == 0, 0, strengths - term.response.strength) for term, strengths in found])


def _lasting_share(by_stretch: np.ndarray, overall: np.ndarray, response: Response) -> float:
    """The slope of the S `overall` departures on the stretches × S others. With little to go on, it stays near 1."""
    prior = len(overall) * (TRUSTED_DEPARTURE * response.strength) ** 2 + 1e-12
    slope = ((by_stretch * overall).sum() + prior) / ((by_stretch**2).sum() + prior)
    return float(np.clip(slope, 0, 1))


def _lags(calendar: Calendar, history: int) -> list[int]:
    """One and two of the longest season that is short enough to leave levels alike, and that the history repeats."""
    seasons = [steps_per_week(calendar), calendar.seasons[0]]
    if is_coarse(calendar) and calendar.unit != "month":
        seasons = []
    season = next((each for each in seasons if 0 < 2.5 * each <= history), 1)
    return [season, 2 * season]


def _own_history(schema: Schema, found: list[Term | Closure]) -> int:
    if not found:
        return 0
    history = max(OWN_HISTORY, 8 * steps_per_week(schema.calendar))
    if any(comes_yearly(each.cause) for each in found):
        history = max(history, round(OWN_YEARS * YEAR / schema.calendar.duration))
    return min(history, MOST_OWN_HISTORY)


def _ranges(sample: Panel, schema: Schema) -> dict[str, list[float]]:
    is_past = sample.steps() <= np.repeat(sample.origin, sample.lengths) if schema.future else None
    ranges = {}
    for place, (column, encoding) in enumerate(schema.future.items(), len(schema.past)):
        values = sample.covariates[is_past, place]
        if encoding.categories is None and np.isfinite(values).any():
            ranges[column] = [float(np.nanmin(values)), float(np.nanmax(values))]
    return ranges
