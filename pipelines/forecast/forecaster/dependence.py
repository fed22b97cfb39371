"""How errors go together: the one account behind `totals`, `cumulative`, `periods` and `paths`.

An error has a *passing* part, which is new at each step, and a *lasting* part: a wrong level, which may wander further
with every step. How much of it lasts depends on the *persistence* of the series' own history. Each part is shared to
some degree with the other series of a total, and with all series.

A line is one target of one series. Axes: N lines, K kinds of persistence.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ....models.arrays import ParallelArrays
from ....models.gaps import in_cycles, mean_observed
from ....models.statistical.intermittent import RATE_STEPS
from ...core.panel import Panel
from ..inputs.config import ForecastConfig
from ..inputs.metrics import normal_scores
from ..inputs.schema import Schema
from ..inputs.selling import with_inherited
from .sums import deviations, grouping_name, groupings_of

MOST_SKEW = 9  # the deviation over the mean, beyond which the approximation of a gamma distribution fails
LAG = 8  # persistence sets the changes over one step against those over so many
LEAST_CYCLES = 3  # from which a season's shape is taken
ALONE = np.zeros(2)  # the correlation for a sum of one series
TINY = 1e-300  # keeps a divisor from zero

# The last axis of a sum's *terms*. They add up over series, and are all that its quantiles need.
SQUARES = slice(0, 2)  # the variances of the passing and of the lasting part
ROOTS = slice(2, 4)  # and their deviations
DEVIATIONS, SIGNED, FRACTIONAL, SYSTEM = range(4, 8)  # summed over the steps
QUANTILES = slice(8, -1)
MEAN = -1


@dataclass(frozen=True)
class Lines(ParallelArrays):
    """Published forecasts, with what their histories tell of their errors."""

    values: np.ndarray  # N×H×(Q+1)
    deviation: np.ndarray  # N×H
    is_whole: np.ndarray  # N
    persistence: np.ndarray  # N: 0 for noise, and 1 - 1/LAG for a random walk
    system: np.ndarray  # N×H: the means without a planner's edits


@dataclass(frozen=True)
class Dependence:
    """What the backtest showed. By default, errors are independent."""

    kinds: list[float] = field(default_factory=lambda: [0.0])  # K, each by its persistence. They rise
    lasting: list[float] = field(default_factory=lambda: [0.0])  # K shares of the variance in mid-horizon
    wandering: list[float] = field(default_factory=lambda: [0.0])  # K shares of that, which have come since the origin
    lift: float = 0.0  # for its quantiles, a sum that expects n sales is taken to expect √(n² + lift²·√n)
    counts: list[str] = field(default_factory=list)  # the targets that are whole numbers in all series
    is_learnt: bool = False
    # By grouping, C×2 each, for the passing and the lasting part:
    shocks: dict[str, list[list[float]]] = field(default_factory=dict)  # the share that a total gives all its series
    correlations: dict[str, list[list[float]]] = field(default_factory=dict)  # of two series in a total, from all those

    def mismatch(self, config: ForecastConfig) -> str | None:
        if config.has_sums and not self.is_learnt:
            return "it has not learnt how errors go together, which sums and paths need"
        for level in map(grouping_name, groupings_of(config)):
            if level not in self.correlations:
                return f"it has not learnt the sums of the level `{level}`"
        return None

    def lines(self, values: np.ndarray, panel: Panel, schema: Schema, system: np.ndarray | None = None) -> Lines:
        """From the panel's S×H×C×(Q+1) forecast: each target of the first series, then of the second.

        `system` is the same without edits.
        """
        panel = with_inherited(panel, schema.season)
        length = min(RATE_STEPS, int(panel.lengths.max(initial=1)))
        history = by_line(panel.gather(panel.targets, np.arange(len(panel)), panel.origin + 1 - length, length))
        values = by_line(values)
        sales = np.nan_to_num(history)
        is_count = sales.any(axis=1) | np.tile(np.isin(schema.targets, self.counts), len(panel))
        mean = values[..., -1]
        # The quantiles of sparse demand are mostly zero, so its variance comes from the usual size of a sale.
        size = (sales**2).sum(axis=1, keepdims=True) / (np.abs(sales).sum(axis=1, keepdims=True) + TINY)
        may_be_zero = (values[..., schema.place(0.1)] == 0) & (mean > 0)
        lumpy = np.sqrt(np.maximum(mean * (size - mean), 0)) * may_be_zero
        return Lines(
            values=values,
            deviation=np.maximum(deviations(values, schema), lumpy),
            is_whole=is_count & (sales == sales.round()).all(axis=1),
            persistence=persistence_of(history, schema.season),
            system=mean if system is None else by_line(system[..., -1]),
        )

    def shares(self, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """Each line's `lasting` and `wandering`, from the two kinds nearest to it."""
        lasting = np.interp(lines.persistence, self.kinds, self.lasting)
        return lasting, np.interp(lines.persistence, self.kinds, self.wandering)

    def makeup(self, lines: Lines) -> "Makeup":
        return Makeup.of(*self.shares(lines), horizon=lines.deviation.shape[1])

    def terms_by_step(self, lines: Lines) -> np.ndarray:
        """N×H×·."""
        makeup = self.makeup(lines)
        passing = makeup.passing / makeup.whole
        variances = lines.deviation[..., None] ** 2 * np.stack([passing, 1 - passing], axis=-1)
        return _as_terms(variances, lines, np.newaxis)

    def terms(self, lines: Lines, steps: slice) -> np.ndarray:
        """N×·, of the sums over these steps of the horizon."""
        variances = self.makeup(lines).variances(lines.deviation, steps)
        return _as_terms(variances, lines, steps)

    def correlation(self, grouping: str, target: np.ndarray) -> np.ndarray:
        """…×2 for totals of these targets."""
        return np.array(self.correlations[grouping])[target] if grouping in self.correlations else ALONE

    def values(
        self, terms: np.ndarray, levels: Sequence[float], correlation: np.ndarray = ALONE, level: str = ""
    ) -> np.ndarray:
        """The quantiles and the mean, …×(Q+1), of sums. Only earlier formats go by the name of their `level`.

        The quantiles start as those of a gamma distribution. The steps' own quantiles show how far that is from their
        shape, and the more of their errors cancels out in the sum, the less of that difference is left.
        """
        terms = terms[..., None, :]
        mean = terms[..., MEAN]
        is_unsigned = terms[..., SIGNED] == 0
        squares = terms[..., SQUARES]
        shared = ((terms[..., ROOTS] ** 2 - squares) * correlation[..., None, :]).sum(axis=-1)
        variance = squares.sum(axis=-1) + np.maximum(shared, 0)

        # A rate that was read off a few sales is more often too low than too high, and no variance makes up for that.
        noise = np.sqrt(squares[..., 0])
        rarity = _skew(noise, mean, is_unsigned)  # 1/√n, if n sales are expected
        left = variance / (terms[..., DEVIATIONS] ** 2 + TINY)
        left = np.where(variance > 0, np.minimum(left, 1), 1)
        raised = (np.hypot(mean, self.lift * noise * np.sqrt(rarity)) - np.abs(mean)) * (1 - left)
        quantiles = gamma_quantiles(mean + raised, np.sqrt(variance + raised * noise * rarity), is_unsigned, levels)

        in_step = gamma_quantiles(mean, terms[..., DEVIATIONS], is_unsigned, levels)
        quantiles = np.sort(quantiles + left * (terms[..., 0, QUANTILES] - in_step), axis=-1)
        quantiles = np.where(is_unsigned, np.maximum(quantiles, 0), quantiles)
        quantiles = np.where(terms[..., FRACTIONAL] == 0, quantiles.round(), quantiles)
        return np.concatenate([quantiles, mean], axis=-1)


@dataclass(frozen=True)
class Sums:
    """What the backtest showed of sums, as a forecaster stores it."""

    weights: dict[str, float] = field(default_factory=dict)  # of the members, in a total's own forecast
    dependence: Dependence = field(default_factory=Dependence)
    scores: dict[str, dict[str, float | None]] = field(default_factory=dict)  # by level
    goes_by_variance: bool = False  # whether that is the leeway of parts and totals when they are reconciled


@dataclass(frozen=True)
class Makeup:
    """The variances of the parts of some lines' errors, in a unit of each line's own. N×1 each."""

    passing: np.ndarray
    level: np.ndarray  # of the lasting part, at the origin
    pace: np.ndarray  # what each step adds to that
    whole: np.ndarray  # N×H

    @classmethod
    def of(cls, lasting: np.ndarray, wandering: np.ndarray, horizon: int) -> "Makeup":
        steps = np.arange(1, horizon + 1)
        passing = 1 - lasting[:, None]
        level = (lasting * (1 - wandering))[:, None]
        pace = (lasting * wandering)[:, None] / steps.mean()
        return cls(passing, level, pace, passing + level + pace * steps)

    def variances(self, deviation: np.ndarray, steps: slice) -> np.ndarray:
        """N×2, of the passing and the lasting part of the sums over these steps, from N×H deviations."""
        units = deviation[:, steps] / np.sqrt(self.whole[:, steps])
        onwards = units[:, ::-1].cumsum(axis=1)  # a move of the level counts in every later step
        at_start = self.level + self.pace * (steps.start or 0)
        passing = self.passing * (units**2).sum(axis=1, keepdims=True)
        lasting = at_start * onwards[:, -1:] ** 2 + self.pace * (onwards**2).sum(axis=1, keepdims=True)
        return np.hstack([passing, lasting])

    def errors(self, passing: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """H×P errors of one line, from (1+H)×P standard normal draws for each part."""
        lasting = np.sqrt(self.level) * moves[0] + np.sqrt(self.pace) * moves[1:].cumsum(axis=0)
        return np.sqrt(self.passing) * passing[1:] + lasting


def _as_terms(variances: np.ndarray, lines: Lines, steps: slice | None) -> np.ndarray:
    """Of the sums over these steps, or of each step alone, which have these …×2 `variances`."""
    values = lines.values[..., steps, :]
    is_signed = (values < 0).any(axis=(-2, -1))
    is_fractional = (values.any(axis=(-2, -1)).T & ~lines.is_whole).T
    others = [lines.deviation[..., steps].sum(axis=-1), is_signed, is_fractional, lines.system[..., steps].sum(axis=-1)]
    return np.concatenate([variances, np.sqrt(variances), np.stack(others, axis=-1), values.sum(axis=-2)], axis=-1)


def terms_width(schema: Schema) -> int:
    return QUANTILES.start + len(schema.levels) + 1


def with_estimates(terms: np.ndarray, estimates: np.ndarray, lines: Lines) -> np.ndarray:
    """N×· terms of sums that also hold these N×· estimates, each as uncertain as an average step of its line."""
    count = np.count_nonzero(estimates, axis=1)
    usual = lines.deviation.mean(axis=1)
    around_mean = (lines.values - lines.values[..., -1:]).mean(axis=1)
    terms = terms.copy()
    terms[:, SQUARES.start] += count * usual**2
    terms[:, ROOTS] = np.sqrt(terms[:, SQUARES])
    terms[:, DEVIATIONS] += count * usual
    terms[:, SIGNED] += (estimates < 0).any(axis=1)
    terms[:, FRACTIONAL] += (estimates % 1 != 0).any(axis=1)
    terms[:, SYSTEM] += estimates.sum(axis=1)
    terms[:, QUANTILES.start :] += estimates.sum(axis=1, keepdims=True) + count[:, None] * around_mean
    return terms


def persistence_of(history: np.ndarray, season: int) -> np.ndarray:
    """N from N×L values: how much less they change over one step than over LAG, once the season is taken out."""
    has_cycles = np.isfinite(history).sum(axis=1, keepdims=True) >= LEAST_CYCLES * season
    if season > 1 and has_cycles.any():
        shape = mean_observed(in_cycles(history, season))
        history = history - np.where(has_cycles, shape[:, np.arange(-history.shape[1], 0) % season], 0)
    near, far = (np.nan_to_num(mean_observed(np.abs(history[:, lag:] - history[:, :-lag]))) for lag in (1, LAG))
    return 1 - np.divide(near, far, out=np.ones(len(far)), where=far > near) ** 2


def gamma_quantiles(
    mean: np.ndarray, deviation: np.ndarray, is_unsigned: np.ndarray, levels: Sequence[float]
) -> np.ndarray:
    """After Wilson and Hilferty (1931), from …×1 moments. Those of a sum that may be negative are normal ones."""
    scores = normal_scores(levels)
    third = _skew(deviation, mean, is_unsigned) / 3
    gamma = mean * np.maximum(1 - third**2 + scores * third, 0) ** 3
    normal = np.maximum(mean + scores * deviation, np.where(is_unsigned, 0, -np.inf))
    return np.where(is_unsigned & (mean > 0), gamma, normal)


def _skew(deviation: np.ndarray, mean: np.ndarray, is_unsigned: np.ndarray) -> np.ndarray:
    return np.minimum(deviation / np.where(is_unsigned & (mean > 0), mean, np.inf), MOST_SKEW)


def by_line(by_series: np.ndarray) -> np.ndarray:
    """S×steps×C×… to N×steps×…."""
    swapped = by_series.swapaxes(1, 2)
    return swapped.reshape(len(swapped) * swapped.shape[1], *swapped.shape[2:])
