"""How strongly each series feels an effect: what all series share, moved as far as the series' own rows show.

Most series lie within a narrow spread of the shared strength, and a few anywhere. So noise moves a series little, and
clear rows move it all the way, even to the opposite sign.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # which loads its slow parts on first use

from .comparisons import LEAST_FACTOR, Contrast, Weighing

UNLIKE_SHARE = 0.05  # of series are expected to be unlike the others
SPREADS = np.geomspace(0.004, 0.6, 9)  # that are tried, as shares of the wide one
LEAST_SPREAD = 0.05  # of the shared strength
LENIENT_STEPS = 2
STRICT_STEPS = 3


@dataclass(frozen=True)
class Response:
    """How the series of a panel respond to a cause."""

    strength: float  # that they share
    spread: float  # of most series around it
    wide: float  # the spread of the few that are unlike the others
    doubt: float = 1.0  # how many times more occasions differ among themselves than the noise would have them

    @property
    def is_fixed(self) -> bool:
        """Whether every series has the shared strength, whatever its rows show."""
        return not self.wide

    def own(self, estimates: "Estimates") -> np.ndarray:
        """S: the strength that is expected of each series, given its rows."""
        precision = estimates.precision / self.doubt
        narrow, wide = (spread**2 * precision / (spread**2 * precision + 1) for spread in (self.spread, self.wide))
        unlike = self._unlike(estimates)
        return self.strength + (estimates.strength - self.strength) * (unlike * wide + (1 - unlike) * narrow)

    def refitted(self, estimates: "Estimates") -> "Response":
        """With the shared strength and the spread that make these estimates likeliest."""
        response = self
        for _ in range(2):
            least = LEAST_SPREAD * abs(response.strength)
            tried = [replace(response, spread=float(max(share * self.wide, least))) for share in SPREADS]
            response = max(tried, key=lambda each: np.logaddexp(*each._likelihoods(estimates)).sum())
            precision, unlike = estimates.precision / self.doubt, response._unlike(estimates)
            narrow, wide = (precision / (spread**2 * precision + 1) for spread in (response.spread, self.wide))
            weights = unlike * wide + (1 - unlike) * narrow
            response = replace(response, strength=float(weights @ estimates.strength / (weights.sum() + 1e-12)))
        return response

    def _unlike(self, estimates: "Estimates") -> np.ndarray:
        """S: the chance that each series is one of the few. One occasion alone may hold a wrong value."""
        alike, unlike = self._likelihoods(estimates)
        return scipy.special.expit(unlike - alike) * estimates.is_repeated

    def _likelihoods(self, estimates: "Estimates") -> list[np.ndarray]:
        """S logs each: of being like the others, and of being unlike them."""
        precision = estimates.precision / self.doubt
        squares = (estimates.strength - self.strength) ** 2 * precision
        likelihoods = []
        for spread, share in ((self.spread, 1 - UNLIKE_SHARE), (self.wide, UNLIKE_SHARE)):
            variance = spread**2 * precision + 1
            likelihoods.append(np.log(share) - (squares / variance + np.log(variance)) / 2)
        return likelihoods


FIXED = Response(strength=1, spread=0, wide=0)


@dataclass(frozen=True)
class Estimates:
    """S each: what every series' own rows say, with no regard to the others."""

    strength: np.ndarray
    precision: np.ndarray
    is_repeated: np.ndarray

    @classmethod
    def of(cls, contrast: Contrast, weighing: Weighing, strengths: np.ndarray, longest_step: float) -> "Estimates":
        precision = contrast.by_series(weighing.information)
        step = contrast.by_series(weighing.score) / (precision + 1e-12)
        estimates = strengths + step.clip(-longest_step, longest_step)
        if contrast.presence.by_days:  # a step cannot lose more than all of it
            most = np.zeros(len(strengths))
            np.maximum.at(most, contrast.series, contrast.amounts)
            estimates = np.maximum(estimates, (LEAST_FACTOR - 1) / np.maximum(most, 1e-9))
        return cls(estimates, precision, contrast.by_occasion.totals(None) > 1)


def own_strengths(contrast: Contrast, response: Response, start: np.ndarray, *, strict: bool) -> np.ndarray:
    """S, from the `start`. The effect itself must not be among the comparisons' effects meanwhile."""
    otherwise, strengths = contrast.otherwise(), start
    for _ in range(LENIENT_STEPS):
        weighing = contrast.weigh(otherwise, strengths, strict=strict)
        strengths = response.own(Estimates.of(contrast, weighing, strengths, 2 * response.wide))
    return strengths


@dataclass(frozen=True)
class Fit:
    """A cause's response, each series' strength, and how the pairs weigh at those strengths."""

    contrast: Contrast
    response: Response
    strengths: np.ndarray
    weighing: Weighing

    @classmethod
    def unfitted(cls, contrast: Contrast, wide: float) -> "Fit":
        """As if the cause had no effect."""
        strengths = np.zeros(contrast.comparisons.count)
        return cls(
            contrast, Response(0, 0, wide), strengths, contrast.weigh(contrast.otherwise(), strengths, strict=False)
        )

    def improved(self, *, lenient_steps: int = LENIENT_STEPS, strict_steps: int = STRICT_STEPS) -> "Fit":
        contrast, response, strengths = self.contrast, self.response, self.strengths
        otherwise = contrast.otherwise()
        weighing = contrast.weigh(otherwise, strengths, strict=not lenient_steps)
        steps = lenient_steps + strict_steps
        for step in range(1, steps + 1):
            estimates = Estimates.of(contrast, weighing, strengths, 2 * response.wide)
            if not strengths.any():
                response = replace(response, strength=_middle(estimates))
            if step == steps:
                response = replace(response, doubt=_doubt(contrast, weighing))
            response = response.refitted(estimates)
            strengths = response.own(estimates)
            weighing = contrast.weigh(otherwise, strengths, strict=step >= lenient_steps)
        return Fit(contrast, response, strengths, weighing)

    def gain(self) -> float:
        """By how much the effect lowers the pairs' loss."""
        return self.contrast.loss(np.zeros(len(self.strengths))) - self.contrast.loss(self.strengths)


def _middle(estimates: Estimates) -> float:
    has_rows = estimates.precision > 0
    return float(np.median(estimates.strength[has_rows])) if has_rows.any() else 0.0


def _doubt(contrast: Contrast, weighing: Weighing) -> float:
    groups = contrast.by_occasion
    scores, information = groups.sums(weighing.score), groups.sums(weighing.information)
    own = groups.totals(scores) / (groups.totals(information) + 1e-12)
    squares = (scores - own[groups.series] * information) ** 2 / (information + 1e-12)
    free = len(scores) - int(np.count_nonzero(groups.totals(None)))
    return max(float(squares.sum()) / max(free, 1), 1.0)
