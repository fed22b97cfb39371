"""Learning the effects on a panel's series, by forward selection.

In each round every candidate cause is tried on what the effects so far leave unexplained, the most promising first.
One that holds up against chance stays. At the end each must hold up once more beside all the others.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from ...core.calendar import YEAR, Calendar
from ...core.panel import Panel
from ..inputs.schema import Schema
from . import candidates
from .candidates import DateFinder
from .causes import POSITIONS, Cause, Dates, Holiday, MonthLength, State
from .comparisons import Comparisons, Contrast
from .curves import Curve, CurveShaper
from .effects import Closure, Effects, Term, Window
from .evidence import Chance, Evidence
from .points import Habits, Points, is_coarse, steps_per_week
from .strengths import Fit, Response

MOST_CELLS = 400_000
LEAST_STEPS = 1200  # of a series are read, however many targets it has
MOST_ROUNDS = 5
REMEMBERED_PAIRS = 400_000  # in the contrasts that are kept between rounds, at about 90 bytes each
PICKED = 0.8  # of its gain counts for a cause that the data picked, against a declared one
INTRICATE = 0.95  # and for a term that moves towards rest against a plain one
CLOSURE_EVIDENCE = 12.0  # the log of the odds against so many zeros by chance
OWN_CLOSURE_EVIDENCE = 3.0  # for a series to count as one that closes
EXCEPTIONS = 0.02  # of the values that would otherwise come, under a closure that all series share
LEAST_ZEROS = 3
WIDEST_CURVE = 2.0
LONG_STRETCH = 45  # days
OWN_HISTORY = 400  # steps that show a series' own strengths, or
OWN_YEARS = 3.1  # for what comes once a year, but at most
MOST_OWN_HISTORY = 9000
LEAST_STRETCHES = 3  # of that length, to tell whether a series' own strengths last
TRUSTED_DEPARTURE = 0.3  # of the shared strength: each series counts as if one this large had lasted
UNFITTED = Response(0, 0, 1)


def learn_effects(sample: Panel, schema: Schema) -> Effects:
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
    window = Window.of(panel, schema, 0, length, lags)
    if schema.future or schema.holidays or candidates.cycles(window.points) or _is_monthly(schema.calendar):
        for target in range(len(schema.targets)):
            for _, comparisons, habits in window.compared(target):
                selection = Selection(target, comparisons, habits, closures)
                terms += selection.run()
    effects = Effects(terms, closures, lags, _own_history(schema, [*terms, *closures]), _ranges(sample, schema))
    return _with_lasting_shares(effects, window)


def _with_lasting_shares(effects: Effects, window: Window) -> Effects:
    """Judge the strengths that each stretch of history shows against those that all of it shows.

    A number such as a temperature drifts for weeks on end, and so may pass for the cause of any unusual spell. A
    series would then seem unlike the others, until the spell has left its newest rows.
    """
    stretches = window.length // max(effects.history, 1)
    if stretches < LEAST_STRETCHES or not effects.has_curves:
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
    if any(isinstance(each.cause, Holiday) or getattr(each.cause, "cycle", "") == "year" for each in found):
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


def _is_monthly(calendar: Calendar) -> bool:
    return calendar.unit == "month" and calendar.every == 1


def _bar(term: Term) -> float:
    """How many standard errors a term needs: the more of its kind are tried, the more."""
    cause = term.cause
    if isinstance(cause, Dates):
        return 5.0 if cause.cycle == "year" else 4.5
    if isinstance(cause, Holiday) and cause.name:
        return 4.0 if cause.offset else 3.5
    return 3.0 if isinstance(cause, State | Holiday) else 3.5


def _preference(term: Term) -> float:
    """Of rivals that explain about as much, the plainest goes first."""
    if not term.cause.is_declared:
        return PICKED
    return INTRICATE if term.rest else 1.0


@dataclass
class Kept:
    term: Term
    fit: Fit


class Selection:
    """Of the terms for one target, and either the series that effects multiply or the signed ones.

    Closures serve both kinds of series, so those that it finds are added to the list that it is given.
    """

    def __init__(self, target: int, comparisons: Comparisons, habits: Habits, closures: list[Closure]) -> None:
        self.target = target
        self.comparisons = comparisons
        self.habits = habits
        self.closures = closures
        self.points = comparisons.points
        self.kept: list[Kept] = []
        self.contrasts: dict[Term, Contrast] = {}

    def run(self) -> list[Term]:
        states = dict(candidates.states(self.points))
        holidays = list(candidates.holidays(self.points))
        paydays = candidates.paydays(self.points)
        for closure in self.closures:
            if closure.target == self.target:
                self._close(closure)
        self._find_closures([*states, *holidays])
        given = self._month_length()

        causes = [*(state for state, has_effect in states.items() if has_effect), *holidays, *paydays]
        declared = [term for cause in causes for term in self._terms_of(cause)]
        shapers = list(CurveShaper.all_of(self.comparisons, self.habits))
        finders = [DateFinder(self.comparisons, cycle) for cycle in candidates.cycles(self.points)]
        for _ in range(MOST_ROUNDS if declared or shapers or finders else 0):
            if not self._round(declared, shapers, finders):
                break
        if self.kept:
            self._confirm(shapers)
        return given + [replace(each.term, response=each.fit.response) for each in self.kept]

    def _round(self, declared: list[Term], shapers: list[CurveShaper], finders: list[DateFinder]) -> bool:
        """Whether it found anything."""
        before = len(self.kept) + len(self.closures)
        for each in self.kept:
            self._take_out(each)
            self._put_back(each, each.fit.improved(lenient_steps=0, strict_steps=1))
        self.comparisons.settle()
        net_misses = self.comparisons.net_misses()
        chance = Chance.of(self.comparisons, net_misses)
        dates = dict.fromkeys(each for finder in finders for each in finder.find(net_misses))
        curves = [shaper.shaped() for shaper in shapers if not self._has_curve(shaper.flat.column)]
        terms = [*declared, *(self._term(cause) for cause in (*dates, *curves))]

        promise = {}
        for term in terms:
            if not self._has(term) and (fit := self._unfitted(term)):
                evidence = Evidence(fit, chance, term.cause.is_declared)
                if evidence.may_hold(_bar(term) / 2):
                    promise[term] = evidence.gain * _preference(term)
        for term in sorted(promise, key=promise.__getitem__, reverse=True):
            self._try(term, chance)
        return len(self.kept) + len(self.closures) > before

    def _try(self, term: Term, chance: Chance) -> None:
        if isinstance(term.cause, Curve) and self._has_curve(term.cause.column):
            return
        fit = self._unfitted(term)
        if not fit or not Evidence(fit, chance, term.cause.is_declared).may_hold(_bar(term) / 2):
            return  # a term that went before has explained it
        if isinstance(term.cause, Dates):
            dates = self._with_exact_edges(term.cause)
            if self._find_closures([dates, dates.others()]):
                return
            term = self._term(dates)
            fit = self._unfitted(term)
        if fit and not self._has(term):
            kept = Kept(term, fit.improved())
            if self._holds(kept, chance):
                self.kept.append(kept)
                self._put_back(kept, kept.fit)

    def _confirm(self, shapers: list[CurveShaper]) -> None:
        """Shape the curves anew, drop what the later terms have made needless, and let the rest settle."""
        self.comparisons.settle()
        chance = Chance.of(self.comparisons, self.comparisons.net_misses())
        for each in self.kept[::-1]:
            self._take_out(each)
            fit = each.fit.improved(lenient_steps=0, strict_steps=1)
            if isinstance(curve := each.term.cause, Curve):
                shaper = next(
                    one for one in shapers if (one.flat.column, one.flat.relative) == (curve.column, curve.relative)
                )
                each.term = self._term(shaper.shaped())
                fit = reshaped.improved() if (reshaped := self._unfitted(each.term)) else fit
            if self._holds(Kept(each.term, fit), chance):
                self._put_back(each, fit)
            else:
                self.kept = [other for other in self.kept if other is not each]
        for each in self.kept * 2 if len(self.kept) > 1 else ():
            self._take_out(each)
            self._put_back(each, each.fit.improved(lenient_steps=0, strict_steps=1))

    def _holds(self, kept: Kept, chance: Chance) -> bool:
        """A user's event may have come only once. So may a holiday, once holidays are known to matter."""
        cause = kept.term.cause
        if kept.term.rest and kept.fit.response.strength < 0:  # away from rest is no way to describe a rise
            return False
        matter = any(isinstance(each.term.cause, Holiday) and each.term != kept.term for each in self.kept)
        may_be_single = isinstance(cause, State) or (isinstance(cause, Holiday) and matter)
        if not cause.is_declared and not self._shows_unfitted(kept, chance):
            return False
        return Evidence(kept.fit, chance, cause.is_declared).holds(_bar(kept.term), may_be_single=may_be_single)

    def _shows_unfitted(self, kept: Kept, chance: Chance) -> bool:
        """A fit sets aside the pairs that disagree with it, which would flatter the best of many stretches."""
        unfitted = Fit.unfitted(kept.fit.contrast, kept.fit.response.wide)
        return Evidence(unfitted, chance, is_declared=False).may_hold(_bar(kept.term))

    def _take_out(self, kept: Kept) -> None:
        self.comparisons.add(kept.fit.contrast.presence, kept.fit.strengths, sign=-1)

    def _put_back(self, kept: Kept, fit: Fit) -> None:
        kept.fit = fit
        self.comparisons.add(fit.contrast.presence, fit.strengths)

    def _has(self, term: Term) -> bool:
        return any(each.term == term for each in self.kept)

    def _has_curve(self, column: str) -> bool:
        return any(isinstance(each.term.cause, Curve) and each.term.cause.column == column for each in self.kept)

    def _term(self, cause: Cause) -> Term:
        return Term(self.target, cause, UNFITTED, self.comparisons.added)

    def _terms_of(self, cause: Cause) -> Iterator[Term]:
        yield self._term(cause)
        yield from (replace(self._term(cause), rest=rest) for rest in candidates.rests(cause, self.points))

    def _unfitted(self, term: Term) -> Fit | None:
        """None if no two steps differ in it."""
        contrast = self._contrast(term)
        if not len(contrast.which):
            return None
        wide = float(np.mean((contrast.amounts - contrast.partner_amounts) ** 2) ** -0.5)
        is_scaled = term.rest or isinstance(term.cause, Curve)
        return Fit.unfitted(contrast, min(wide, WIDEST_CURVE) if is_scaled else wide)

    def _contrast(self, term: Term) -> Contrast:
        if term in self.contrasts:
            return self.contrasts[term]
        contrast = self.comparisons.contrast(term.presence(self.comparisons, self.habits))
        pairs = sum(len(each.which) for each in (*self.contrasts.values(), contrast))
        if pairs <= REMEMBERED_PAIRS and not isinstance(term.cause, Curve):  # a curve is shaped anew each time
            self.contrasts[term] = contrast
        return contrast

    def _with_exact_edges(self, dates: Dates) -> Dates:
        """A week shows on which day a stretch starts by how much of the effect it has."""
        if not is_coarse(self.points.schema.calendar):
            return dates
        first_fit = self._unfitted(self._term(dates))
        # The factor of a season has no limit where there is nothing outside it, but that of the time outside has.
        is_season = bool(first_fit and dates.length > LONG_STRETCH and first_fit.weighing.score.sum() > 0)
        best = dates.others() if is_season else dates
        positions, gains = POSITIONS[dates.cycle], {best: self._gain(best)}
        for days in (2, 2, 1, 1):
            for earlier, later in ((days, 0), (-days, 0), (0, days), (0, -days)):
                moved = Dates(best.cycle, (best.first - earlier) % positions, best.length + earlier + later)
                if 0 < moved.length < positions and moved not in gains:
                    gains[moved] = self._gain(moved)
                    best = moved if gains[moved] > gains[best] else best
        return best.others() if is_season else best

    def _gain(self, dates: Dates) -> float:
        fit = self._unfitted(self._term(dates))
        return fit.improved(lenient_steps=3, strict_steps=1).gain() if fit else 0.0

    def _find_closures(self, causes: list[Cause]) -> bool:
        """Whether there were any. The one that explains most goes first, and the others get the zeros left."""
        if not (self.comparisons.values == 0).any():
            return False
        before, waiting = len(self.closures), causes
        while waiting:
            judged = {cause: self._as_closure(cause) for cause in waiting}
            waiting = [cause for cause in waiting if judged[cause][0] > CLOSURE_EVIDENCE]
            if waiting:
                best = max(waiting, key=lambda cause: judged[cause][0])
                waiting.remove(best)
                self.closures.append(judged[best][1])
                self._close(judged[best][1])
        return len(self.closures) > before

    def _as_closure(self, cause: Cause) -> tuple[float, Closure]:
        """The evidence for it, and the closure."""
        closure = Closure(self.target, cause, odds=0.0)
        signs = self.comparisons.closure_signs(closure.presence(self.comparisons, self.habits))
        if len(signs.surprise) >= LEAST_ZEROS and signs.found.sum() <= EXCEPTIONS * signs.expected.sum():
            by_occasion = np.bincount(signs.occasions - signs.occasions.min(initial=0), signs.surprise, 1)
            evidence = by_occasion.sum() - by_occasion.max() * (not cause.is_declared)
            return float(evidence), replace(closure, odds=CLOSURE_EVIDENCE)
        own = signs.evidence(repeated=True) * ~signs.is_open
        if own.max() < CLOSURE_EVIDENCE + np.log(len(own)):
            return 0.0, closure
        closing = own > OWN_CLOSURE_EVIDENCE
        odds = np.log(closing.sum() / (signs.is_open.sum() + 0.5))
        return float(own[closing].sum()), replace(closure, odds=float(odds))

    def _close(self, closure: Closure) -> None:
        presence = closure.presence(self.comparisons, self.habits)
        self.comparisons.close(presence, closure.closed(self.comparisons.closure_signs(presence)))
        self.contrasts.clear()
        for each in self.kept:
            each.fit = replace(each.fit, contrast=self.comparisons.contrast(each.fit.contrast.presence))

    def _month_length(self) -> list[Term]:
        """Monthly values grow with the days in the month if they are smoother per day. Nothing is fitted for this."""
        comparisons = self.comparisons
        if not _is_monthly(self.points.schema.calendar) or comparisons.added:
            return []
        term = replace(self._term(MonthLength()), response=Response(strength=1, spread=0.4, wide=1))
        values = comparisons.values.reshape(comparisons.count, -1)
        logs = np.log(np.where(values > 0, values, np.nan))
        bends = np.abs([np.diff(each, 2) for each in (logs, logs - term.cause.at(self.points, self.habits))])
        as_given, per_day = bends[:, np.isfinite(bends[0])]
        gain = as_given - per_day
        if len(gain) < 24 or gain.mean() <= max(0.03 * as_given.mean(), 3 * gain.std() / np.sqrt(len(gain))):
            return []
        comparisons.add(term.presence(comparisons, self.habits), np.ones(comparisons.count))
        return [term]
