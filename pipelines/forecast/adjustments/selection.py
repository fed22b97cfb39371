"""Choosing the terms and closures of one target, by forward selection.

In each round every candidate cause is tried on what the effects so far leave unexplained, the most promising first.
One that holds up against chance stays. At the end each must hold up once more beside all the others.

The user's columns are looked at first, then holidays, then stretches of days. What the deadline leaves no time for is
left out, but closures are always sought.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from typing import TypeVar

import numpy as np

from ...core.calendar import Calendar
from . import candidates
from .candidates import StretchFinder
from .causes import HOLIDAYS, Around, Cause, Dates, Holiday, MadeUpDay, MonthLength, State, Stretch, Turn
from .comparisons import Comparisons, Contrast
from .curves import Curve, CurveShaper, Elasticity
from .deadline import Deadline
from .effects import Closure, Term
from .evidence import ONE_OCCASION, Chance, Evidence
from .points import Habits, is_coarse
from .strengths import FIXED, Fit, Response

EDGE_CELLS = 20_000  # on which the exact edges of a stretch are sought
MOST_ROUNDS = 5
LOOKING = 0.5  # of the time left may a round look at candidates, so that it can still try the best
WORTH_A_FIT = 0.5  # of its bar must a term reach at first sight, and
WORTH_EDGES = 0.75  # a stretch for its exact edges to be sought, which takes many fits
REMEMBERED_PAIRS = 400_000  # in the contrasts that are kept between rounds, at about 90 bytes each
PICKED = 0.8  # of its gain counts for a cause that the data picked, against a declared one
INTRICATE = 0.95  # and for a term that moves towards rest against a plain one,
LIKELY = 1.05  # unless it is a holiday's, with a strength under
FAR_PAST_REST = 1.5
HALF_AS_LIKELY = 28  # days from a feast
ANOTHER_TERM = 2.0  # of the pairs' loss must two terms save against one. That is about four standard errors
CLOSURE_EVIDENCE = 12.0  # the log of the odds against so many zeros by chance
OWN_CLOSURE_EVIDENCE = 3.0  # for a series to count as one that closes
EXCEPTIONS = 0.02  # of the values that would otherwise come, under a closure that all series share
LEAST_ZEROS = 3
NEARLY_CLOSED = -3.0  # the log of a factor
WIDEST_CURVE = 2.0
LONG_STRETCH = 45  # days
UNFITTED = Response(0, 0, 1)

S = TypeVar("S", bound=Stretch)


def comes_yearly(cause: Cause) -> bool:
    if isinstance(cause, Dates):
        return cause.cycle == "year"
    return cause.months == 12 if isinstance(cause, Turn) else cause.group == HOLIDAYS


def _is_monthly(calendar: Calendar) -> bool:
    return calendar.unit == "month" and calendar.every == 1


def _bar(term: Term) -> float:
    """How many standard errors a term needs: the more of its kind are tried, the more."""
    cause = term.cause
    if isinstance(cause, Stretch):
        return 5.0 if comes_yearly(cause) else 4.5
    if isinstance(cause, Holiday) and cause.name:
        return 4.0 if cause.offset else 3.5
    return 3.0 if isinstance(cause, State | Holiday | MadeUpDay) else 3.5


def _preference(term: Term, unfitted: Fit) -> float:
    """Of rivals that explain about as much, the plainest goes first."""
    if isinstance(term.cause, Around):
        return PICKED * _likeliness(term.cause, unfitted.contrast)
    if not term.cause.is_declared:
        return PICKED
    if not term.rest:
        return 1.0
    strength = unfitted.weighing.score.sum() / unfitted.weighing.information.sum()
    # A holiday that has only fallen on weekdays cannot show that it leaves a weekend alone, but most do.
    return LIKELY if isinstance(term.cause, Holiday) and strength < FAR_PAST_REST else INTRICATE


def _likeliness(stretch: Around, contrast: Contrast) -> float:
    """Good Friday and Ascension move together, so the nearer feast is the likelier cause.

    Days that are holidays go by their own names first, which also cover a day off in lieu.
    """
    points = contrast.comparisons.points
    distance = max(stretch.ends[0], -stretch.ends[-1], 0)
    on_holidays = 0 if is_coarse(points.schema.calendar) else points.is_holiday.ravel()[contrast.cells].mean()
    return (1 - on_holidays) / (1 + distance / HALF_AS_LIKELY)


def _unfitted(term: Term, contrast: Contrast) -> Fit | None:
    """None if no two steps differ in it."""
    if not len(contrast.which):
        return None
    wide = float(np.mean((contrast.amounts - contrast.partner_amounts) ** 2) ** -0.5)
    is_scaled = term.rest or isinstance(term.cause, Curve)
    return Fit.unfitted(contrast, min(wide, WIDEST_CURVE) if is_scaled else wide)


@dataclass
class Kept:
    term: Term
    fit: Fit


class Selection:
    """Of the terms for one target, and either the series that effects multiply or the signed ones.

    Closures serve both kinds of series, so those that it finds are added to the list that it is given.
    """

    def __init__(
        self, target: int, comparisons: Comparisons, habits: Habits, closures: list[Closure], deadline: Deadline
    ) -> None:
        self.target = target
        self.comparisons = comparisons
        self.habits = habits
        self.closures = closures
        self.deadline = deadline
        self.points = comparisons.points
        self.kept: list[Kept] = []
        self.contrasts: dict[Term, Contrast] = {}

    def run(self) -> list[Term]:
        for closure in self.closures:
            if closure.target == self.target:
                self._close(closure)
        self._find_closures([*self.states, *self.holidays])
        stated = self._stated()
        given = self._month_length()
        for _ in self.deadline.within(range(MOST_ROUNDS)):
            if not self._round():
                break
        if self.kept and not self.deadline.has_passed():
            self._confirm()
            given = given or self._month_length()  # the working days may have hidden it
        found = [replace(each.term, response=each.fit.response) for each in self.kept]
        return [*stated, *given, *found, *self._presumed()]

    @cached_property
    def states(self) -> dict[State, bool]:
        return dict(candidates.states(self.points))

    @cached_property
    def holidays(self) -> list[Holiday]:
        return list(candidates.holidays(self.points))

    @cached_property
    def shapers(self) -> dict[str, CurveShaper]:
        """The members cannot make up for a column that is withheld from them, so it does not wait for time."""
        schema = self.points.schema
        shown = self.deadline.part(LOOKING / 2).within(each for each in schema.future if each not in schema.withheld)
        columns = chain(schema.withheld, shown)
        shapers = (CurveShaper.of(column, self.comparisons, self.habits, self.target) for column in columns)
        return {shaper.column: shaper for shaper in shapers if shaper}

    @cached_property
    def finders(self) -> list[StretchFinder]:
        return [StretchFinder(self.comparisons, scale) for scale in candidates.scales(self.points, self.holidays)]

    def _candidates(self, net_misses: np.ndarray) -> Iterator[Term]:
        """The likeliest first."""
        stated = self.points.schema.stated(self.target)
        for state, has_effect in self.states.items():
            if has_effect and (state.value is None or state.column not in stated):
                yield from self._terms_of(state)
        for column, shaper in self.shapers.items():
            if not self._has_curve(column) and (curve := shaper.shaped()):
                yield self._term(curve)
        holidays = sorted(self.holidays, key=lambda holiday: abs(holiday.offset))
        for cause in (*holidays, *candidates.working_days(self.points)):
            yield from self._terms_of(cause)
        yield from map(self._term, dict.fromkeys(each for finder in self.finders for each in finder.find(net_misses)))

    def _round(self) -> bool:
        """Whether it found anything."""
        before = len(self.kept) + len(self.closures)
        self._refit(self.kept)
        self.comparisons.settle()
        net_misses = self.comparisons.net_misses()
        chance = Chance.of(self.comparisons, net_misses)
        promise = {}
        for term in self.deadline.part(LOOKING).within(self._candidates(net_misses)):
            if not self._has(term) and (evidence := self._promising(term, chance)):
                promise[term] = evidence.gain * _preference(term, evidence.fit)
        for term in self.deadline.within(sorted(promise, key=promise.__getitem__, reverse=True)):
            self._try(term, chance)
        return len(self.kept) + len(self.closures) > before

    def _promising(self, term: Term, chance: Chance, share_of_bar: float = WORTH_A_FIT) -> Evidence | None:
        """What a look before the fit shows, if that is enough."""
        fit = self._unfitted(term)
        evidence = Evidence(fit, chance, term.cause.is_declared) if fit else None
        return evidence if evidence and evidence.may_hold(share_of_bar * _bar(term)) else None

    def _try(self, term: Term, chance: Chance) -> None:
        if isinstance(term.cause, Curve) and self._has_curve(term.cause.column):
            return
        needs_edges = isinstance(term.cause, Stretch) and is_coarse(self.points.schema.calendar)
        evidence = self._promising(term, chance, WORTH_EDGES if needs_edges else WORTH_A_FIT)
        if not evidence:
            return  # a term that went before has explained it
        fit: Fit | None = evidence.fit
        if isinstance(stretch := term.cause, Stretch):
            stretch = self._with_exact_edges(stretch, evidence.fit) if needs_edges else stretch
            if self._find_closures([stretch, stretch.others()] if isinstance(stretch, Dates) else [stretch]):
                return
            term = self._term(stretch)
            fit = self._unfitted(term)
        if fit and not self._has(term):
            kept = Kept(term, fit.improved())
            if self._holds(kept, chance):
                for each in self._in_place_of_the_week(kept, chance) or [kept]:
                    self.kept.append(each)
                    self._put_back(each, each.fit)

    def _in_place_of_the_week(self, alone: Kept, chance: Chance) -> list[Kept]:
        """Two terms, if the cause rather makes all its days alike and has a level of its own, as a shutdown does.

        Adding terms one by one does not find these. The first would fit most weekdays, and set the others aside.
        """
        cause = alone.term.cause
        plain = self._term(cause)
        rests = candidates.rests(cause, self.points)
        if not rests or any(each.term.cause == cause for each in self.kept) or not (level := self._unfitted(plain)):
            return []
        pairs = level.contrast
        moves = [replace(plain, rest=rest) for rest in dict.fromkeys([*rests, "ordinary day"])]
        with self._meanwhile(alone.fit.contrast, alone.fit.strengths):
            to_beat = pairs.loss(level.strengths) - ANOTHER_TERM
            has_left_some = any(self._promising(term, chance) for term in (plain, *moves) if term != alone.term)
        ones = np.ones(self.comparisons.count)
        better = []
        for term in moves if has_left_some else ():
            if moving := self._unfitted(term):
                with self._meanwhile(moving.contrast, ones):
                    fit = level.improved()
                    if pairs.loss(fit.strengths) < to_beat:
                        all_the_way = replace(moving, response=replace(moving.response, strength=1.0), strengths=ones)
                        # Of two that fit, the one whose level the series share needs less of their own rows.
                        shared_loss = pairs.loss(ones * fit.response.strength)
                        better.append((shared_loss, Kept(term, all_the_way), Kept(plain, fit)))
        if not better:
            return []
        _, move, own_level = min(better, key=lambda each: each[0])
        with self._meanwhile(pairs, own_level.fit.strengths):
            move.fit = move.fit.improved(lenient_steps=0)
        return [move, own_level] if self._holds(move, chance) and self._holds(own_level, chance) else []

    @contextmanager
    def _meanwhile(self, contrast: Contrast, strengths: np.ndarray) -> Iterator[None]:
        self.comparisons.add(contrast.presence, strengths)
        yield
        self.comparisons.add(contrast.presence, strengths, sign=-1)

    def _refit(self, kept: list[Kept]) -> None:
        for each in self.deadline.within(kept):
            self._take_out(each)
            self._put_back(each, each.fit.improved(lenient_steps=0, strict_steps=1))

    def _confirm(self) -> None:
        """Shape the curves anew, drop what the later terms have made needless, and let the rest settle."""
        self.comparisons.settle()
        chance = Chance.of(self.comparisons, self.comparisons.net_misses())
        for each in self.deadline.within(self.kept[::-1]):
            self._take_out(each)
            fit = each.fit.improved(lenient_steps=0, strict_steps=1)
            if isinstance(each.term.cause, Curve):
                each.term = self._term(self.shapers[each.term.cause.column].shaped() or each.term.cause)
                fit = reshaped.improved() if (reshaped := self._unfitted(each.term)) else fit
            if self._holds(Kept(each.term, fit), chance):
                self._put_back(each, fit)
            else:
                self.kept = [other for other in self.kept if other is not each]
        if len(self.kept) > 1:
            self._refit(self.kept * 2)

    def _holds(self, kept: Kept, chance: Chance) -> bool:
        """A user's event may have come only once, and needs less if others of its column matter.

        A holiday that came once needs other holidays to matter.
        """
        cause = kept.term.cause
        fit = kept.fit
        if kept.term.rest and fit.response.strength < 0:  # away from rest is no way to describe a rise
            return False
        if not cause.is_declared and not self._shows_unfitted(kept, chance):
            return False
        others: list[Term | Closure] = [*(each.term for each in self.kept if each.term != kept.term), *self.closures]
        matters = any(each.target == self.target and each.cause.group == cause.group for each in others)
        may_be_single = isinstance(cause, State) or (isinstance(cause, Holiday | MadeUpDay) and matters)
        bar = _bar(kept.term)
        if isinstance(cause, State) and matters and not np.ptp(fit.contrast.occasions):
            bar -= ONE_OCCASION
        if isinstance(cause, State | Holiday) and fit.response.strength < NEARLY_CLOSED and not kept.term.added:
            fit = Fit.unfitted(fit.contrast, fit.response.wide)  # at its fit, a pair with next to nothing has no weight
            if isinstance(cause, State):  # no weather does that, so it is judged by the noise alone, as a closure is
                return Evidence(fit, chance, is_declared=True).gain / 2 > CLOSURE_EVIDENCE
        return Evidence(fit, chance, cause.is_declared).holds(bar, may_be_single=may_be_single)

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
        return _unfitted(term, self._contrast(term))

    def _contrast(self, term: Term) -> Contrast:
        if term in self.contrasts:
            return self.contrasts[term]
        contrast = term.contrast(self.comparisons, self.habits)
        pairs = sum(len(each.which) for each in (*self.contrasts.values(), contrast))
        if pairs <= REMEMBERED_PAIRS and not isinstance(term.cause, Curve):  # a curve is shaped anew each time
            self.contrasts[term] = contrast
        return contrast

    def _with_exact_edges(self, stretch: Stretch, unfitted: Fit) -> Stretch:
        """A week shows on which day a stretch starts by how much of the effect it has. The clearest series suffice."""
        weighing = unfitted.weighing
        scores = unfitted.contrast.by_series(weighing.score)
        clarity = scores**2 / (unfitted.contrast.by_series(weighing.information) + 1e-12)
        count = max(EDGE_CELLS // self.comparisons.length, 1)
        clearest = self.comparisons.take(np.sort(np.argsort(-clarity)[:count]))
        # The factor of a season has no limit where there is nothing outside it, but that of the time outside has.
        if isinstance(stretch, Dates) and stretch.length > LONG_STRETCH and scores.sum() > 0:
            return self._best_edges(stretch.others(), clearest).others()
        return self._best_edges(stretch, clearest)

    def _best_edges(self, best: S, comparisons: Comparisons) -> S:
        def gain(stretch: Stretch) -> float:
            term = self._term(stretch)
            fit = _unfitted(term, term.contrast(comparisons, self.habits))
            return fit.improved(lenient_steps=3, strict_steps=1).gain() if fit else 0.0

        gains = {best: gain(best)}
        for days in self.deadline.within((2, 2, 1, 1)):
            for earlier, later in ((days, 0), (-days, 0), (0, days), (0, -days)):
                moved = best.widened(earlier, later)
                if 0 < moved.length < len(moved.positions) and moved not in gains:
                    gains[moved] = gain(moved)
                    best = moved if gains[moved] > gains[best] else best
        return best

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
            each.fit = replace(each.fit, contrast=each.term.contrast(self.comparisons, self.habits))

    def _stated(self) -> list[Term]:
        curves = Elasticity.all_of(self.comparisons, self.habits, self.target)
        terms = [replace(self._term(curve), response=FIXED) for curve in curves]
        for term in terms:
            self.comparisons.add(term.presence(self.comparisons, self.habits), np.ones(self.comparisons.count))
        return terms

    def _presumed(self) -> list[Term]:
        curves = [shaper.presumed() for column, shaper in self.shapers.items() if not self._has_curve(column)]
        return [replace(self._term(curve), response=FIXED) for curve in curves if curve]

    def _month_length(self) -> list[Term]:
        """Monthly values grow with the days in the month if they are smoother per day. Nothing is fitted for this."""
        comparisons = self.comparisons
        if not _is_monthly(self.points.schema.calendar) or comparisons.added:
            return []
        term = replace(self._term(MonthLength()), response=Response(strength=1, spread=0.4, wide=1))
        values = comparisons.values.reshape(comparisons.count, -1)
        logs = np.log(np.where(values > 0, values, np.nan)) - comparisons.effects.reshape(values.shape)
        bends = np.abs([np.diff(each, 2) for each in (logs, logs - term.cause.at(self.points, self.habits))])
        as_given, per_day = bends[:, np.isfinite(bends[0])]
        gain = as_given - per_day
        if len(gain) < 24 or gain.mean() <= max(0.03 * as_given.mean(), 3 * gain.std() / np.sqrt(len(gain))):
            return []
        comparisons.add(term.presence(comparisons, self.habits), np.ones(comparisons.count))
        return [term]
