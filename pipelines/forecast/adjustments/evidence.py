"""Whether a fitted effect is real: whether it predicts occasions that it was not fitted to, by more than chance would.

All series may be high on one day because of the weather, so the unit of evidence is the occasion and not the row.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from ...core.calendar import DAY
from .comparisons import Comparisons
from .strengths import Fit

LEAST_EFFECT = 0.02  # of the target: an effect that all series share is dropped if it is smaller
LEAST_OWN_EFFECT = 0.1  # the same, for one that only single series show
AGREEING = 0.75  # of the occasions must show at least
SOME = 1 / 3  # of the effect, if the cause was picked by the data
ONE_OCCASION = 2.0  # more standard errors are needed if there is only one
ONE_SERIES = 2.5  # and if single series have to show it
FEW_BLOCKS = 4  # with fewer, their own scatter says little, and other dates are asked
FEW_IF_PICKED = 12  # since the best of many stretches scatters less by luck


@dataclass(frozen=True)
class Chance:
    """How far all series together miss on each day, which shows how large an effect can seem by chance."""

    first_day: int
    misses: np.ndarray  # by day
    cells: np.ndarray  # by day
    says: np.ndarray  # S, as the comparisons had them

    @classmethod
    def of(cls, comparisons: Comparisons, net_misses: np.ndarray) -> "Chance":
        noise, days = comparisons.noise, comparisons.points.days
        says = comparisons.says
        scores = net_misses * (says / noise / comparisons.overlap)[:, None]
        first_day = int(days.min())
        places = days.ravel() - first_day
        return cls(first_day, np.bincount(places, scores.ravel()), np.bincount(places), says)

    def variance(self, fit: Fit) -> float:
        """Of the cause's score, had it fallen on other dates: over every shift in time at once."""
        contrast, length = fit.contrast, len(self.misses)
        days = contrast.comparisons.points.days.ravel()

        def by_day(cells: np.ndarray, terms: np.ndarray) -> np.ndarray:
            return np.bincount(days[cells] - self.first_day, terms, length)

        pulls = fit.weighing.weight * fit.weighing.slope * self.says[contrast.series]
        own = by_day(contrast.cells, pulls) - by_day(contrast.partners, pulls)
        misses = self.misses - own * (own @ self.misses) / (own @ own + 1e-300)  # or the effect would hide itself
        exposure = by_day(contrast.presence.cells, contrast.presence.amounts) / np.maximum(self.cells, 1)
        size = scipy.fft.next_fast_len(length, real=True)
        spectrum = scipy.fft.rfft(misses, size) * scipy.fft.rfft(exposure, size).conj()
        scores = scipy.fft.irfft(spectrum, size)
        return float(scores @ scores / max(np.count_nonzero(self.misses), 1))


@dataclass(frozen=True)
class Evidence:
    fit: Fit
    chance: Chance
    is_declared: bool

    @cached_property
    def gain(self) -> float:
        """How much of the squared misses the effect explains, which ranks rival causes."""
        contrast = self.fit.contrast
        scores, information = contrast.by_series(self._scores), contrast.by_series(self._information)
        own = scores**2 / (information + 1e-12) - 2 * np.log(len(scores) + 1)  # each must beat the luckiest
        return float(max(scores.sum() ** 2 / (information.sum() + 1e-12), own.clip(0).sum()))

    def may_hold(self, bar: float) -> bool:
        """A look before the fit."""
        return self._standard_errors() > bar or self._of_single_series(bar + ONE_SERIES, least_effect=0)

    def holds(self, bar: float, *, may_be_single: bool) -> bool:
        """`bar` is in standard errors. If it `may_be_single`, other series stand in for other occasions."""
        return self._is_shared(bar, may_be_single) or self._of_single_series(bar + ONE_SERIES, LEAST_OWN_EFFECT)

    @cached_property
    def _information(self) -> np.ndarray:
        return self.fit.weighing.information * self.chance.says[self.fit.contrast.series]

    @cached_property
    def _scores(self) -> np.ndarray:
        """Of each pair, against there being no effect."""
        series = self.fit.contrast.series
        return self.fit.weighing.score * self.chance.says[series] + self.fit.strengths[series] * self._information

    @cached_property
    def _shared(self) -> float:
        return float(self._scores.sum() / (self._information.sum() + 1e-300))

    @cached_property
    def _size(self) -> float:
        """The effect of a strength of 1, where the cause is well present."""
        amounts = self.fit.contrast.amounts - self.fit.contrast.partner_amounts
        return float(np.mean(np.square(amounts**2)) ** 0.25)

    def _sums(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each label: the scores, the information, and the size of its pairs."""
        places = labels - labels.min()
        terms = (self._scores, self._information, self.fit.contrast.size)
        scores, information, size = (np.bincount(places, each) for each in terms)
        return scores[information > 0], information[information > 0], size[information > 0]

    def _is_shared(self, bar: float, may_be_single: bool) -> bool:
        scores, information, size = self._sums(self.fit.contrast.occasions)
        if len(scores) == 1 and may_be_single:
            scores, information, size = self._sums(self.fit.contrast.series)
            bar += ONE_OCCASION
        if len(scores) < 2 or abs(self._shared) * self._size < LEAST_EFFECT:
            return False
        from_others = (scores.sum() - scores) / (information.sum() - information + 1e-300)
        predicts = (2 * from_others * scores - from_others**2 * information).sum() > 0
        agrees = scores / information / self._shared > SOME
        recurs = self.is_declared or np.average(agrees, weights=np.minimum(size, np.median(size))) >= AGREEING - 1e-9
        return bool(predicts and recurs and self._standard_errors() > bar)

    def _standard_errors(self) -> float:
        """How far the shared strength lies from none, by the scatter between stretches of time."""
        contrast, comparisons = self.fit.contrast, self.fit.contrast.comparisons
        blocks, calendar = contrast.occasions, comparisons.points.schema.calendar
        if self.is_declared:  # days that share a pair are not independent
            step = calendar.duration / DAY if calendar.has_dates else 1
            blocks = blocks // max(round(comparisons.lags[-1] * step), 1)
        scores, information, _ = self._sums(blocks)
        count = len(scores)
        scatter = ((scores - self._shared * information) ** 2).sum() * count / max(count - 1, 1)
        elsewhere = 1 / (1 + ((count - 1) / (FEW_BLOCKS if self.is_declared else FEW_IF_PICKED)) ** 2)
        if elsewhere > 0.01:
            scatter = (1 - elsewhere) * scatter + elsewhere * self.chance.variance(self.fit)
        return float(abs(scores.sum()) / np.sqrt(max(scatter, information.sum(), 1e-300)))

    def _of_single_series(self, bar: float, least_effect: float) -> bool:
        """Whether some series shows an effect of its own even without its most telling occasion."""
        groups = self.fit.contrast.by_occasion
        scores, information = groups.sums(self._scores), groups.sums(self._information)
        total, known = groups.totals(scores), groups.totals(information) + 1e-12
        own, count = total / known, groups.totals(None)
        scatter = groups.totals((scores - own[groups.series] * information) ** 2 / (information + 1e-12))
        doubt = np.maximum(scatter / np.maximum(count - 1, 1), self.fit.response.doubt)
        rest = np.abs(total) - groups.greatest(scores * np.sign(total)[groups.series])
        is_clear = rest > bar * np.sqrt(doubt * known * np.maximum(count - 1, 1) / np.maximum(count, 1))
        is_clear &= np.abs(own) * self._size >= least_effect
        if not self.is_declared:
            agrees = scores * own[groups.series] > SOME * own[groups.series] ** 2 * information
            is_clear &= groups.totals(agrees) >= AGREEING * count
        return len(total) > 1 and bool(is_clear.any())  # what a lone series has is shared
