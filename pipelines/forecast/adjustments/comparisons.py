"""Measuring an effect by comparing steps of a series that lie a season or two apart, such as two Mondays.

Both steps have the same level and the same place in the season, so neither needs estimating. Of their sum, the first
should hold the share `f / (f + g)`, where f and g are their factors. That is a Poisson regression with the level
conditioned away, so zeros count properly, and no wrong value can miss by more than the whole. A signed series is
compared by differences instead, and its effects are added.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy  # which loads its slow parts on first use

from .points import Points, median

FAR = 3.0  # times a series' noise: a pair that misses by more loses weight
LARGEST_PAIR = 3.0  # no pair weighs more than so many of its series' usual ones
LEAST_NOISE = 0.003
LEAST_FACTOR = 0.01  # an effect may come close to a closure, but is none
TREND_REACH = 6  # lags on either side of a step, over which its trend is taken
STRAY = 0.05  # of the values that a series would otherwise have may come under a closure, as wrong ones
LEAST_OPEN = 0.25  # of a week or month, for it to be compared at all
SIGNED = 0.02  # a series that is negative more often than this has added effects


@dataclass(frozen=True)
class Presence:
    """Where a cause is present among the cells of some `Comparisons`, and how far."""

    cells: np.ndarray
    amounts: np.ndarray
    occasions: np.ndarray
    by_days: bool = False  # the amounts are shares of a step's days

    def effect(self, strength: np.ndarray, amounts: np.ndarray) -> np.ndarray:
        return effect_of(strength, amounts, by_days=self.by_days)


def effect_of(strength: np.ndarray, amounts: np.ndarray, *, by_days: bool) -> np.ndarray:
    """The log of a factor, or an added amount. `by_days`, each day of a step adds as much to the factor as another."""
    return np.log(np.maximum(1 + strength * amounts, LEAST_FACTOR)) if by_days else strength * amounts


def signed_series(values: np.ndarray) -> np.ndarray:
    """S from S×T."""
    return (values < 0).sum(axis=1) > SIGNED * np.isfinite(values).sum(axis=1)


class Comparisons:
    """One target of every series over a window, and the effects that have been fitted to it so far.

    A cell is a position in the flattened S×T window. Each series' row ends in gaps, so no pair joins two series.
    """

    def __init__(self, points: Points, values: np.ndarray, lags: list[int], *, added: bool) -> None:
        self.points = points
        self.lags = lags
        self.added = added
        self.count, self.length = values.shape
        if added:
            self.unit = median(np.abs(values - median(values, axis=1)[:, None]), axis=1)
            self.unit = np.where(self.unit > 0, self.unit, np.fmax.reduce(np.abs(values), axis=1))
        else:
            values = values.clip(0)
            self.unit = median(np.where(values > 0, values, np.nan), axis=1)
        self.unit = np.where(self.unit > 0, self.unit, 1)
        self.values = (values / self.unit[:, None]).ravel()
        self.effects = np.zeros(values.size)
        self.trend = np.zeros(values.size)
        self.noise = np.ones(self.count)

    @property
    def overlap(self) -> float:
        """Each value is in several pairs, so they tell this many times less than independent ones."""
        return len(self.lags) + 0.5

    @property
    def says(self) -> np.ndarray:
        """S: from 0 to 1, so that in what is shared a series with hardly any noise does not outvote all others."""
        return np.minimum(2 * self.noise / np.median(self.noise), 1) ** 2

    def take(self, series: np.ndarray) -> "Comparisons":
        """Some of the series, with what has been fitted to them."""

        def of_series(by_cell: np.ndarray) -> np.ndarray:
            return by_cell.reshape(self.count, -1)[series]

        points = replace(self.points, series=self.points.series[series], steps=self.points.steps[series])
        some = Comparisons(points, of_series(self.values), self.lags, added=self.added)
        some.unit = self.unit[series]
        some.values = of_series(self.values).ravel()
        some.effects = of_series(self.effects).ravel()
        some.trend = of_series(self.trend).ravel()
        some.noise = self.noise[series]
        return some

    def add(self, presence: Presence, strengths: np.ndarray, sign: int = 1) -> None:
        """Put in an effect with each series' strength, or with a `sign` of -1 take it out again."""
        own = strengths[presence.cells // self.length]
        self.effects[presence.cells] += sign * presence.effect(own, presence.amounts)

    def close(self, presence: Presence, closed: np.ndarray) -> None:
        """Leave out the steps on which these series are closed, and allow for those on which they partly are."""
        chosen = closed[presence.cells // self.length]
        cells, still_open = presence.cells[chosen], 1 - presence.amounts[chosen]
        self.values[cells[still_open < LEAST_OPEN]] = np.nan
        vars(self).pop("_zeros_by_slot", None)  # those zeros are explained now
        if not self.added:
            self.effects[cells] += np.log(np.maximum(still_open, LEAST_OPEN))

    def settle(self) -> None:
        """Find each series' trend and noise, given the effects so far. A smooth yearly season is part of the trend."""
        lag = self.lags[0]
        self.trend = np.zeros(self.values.size)
        miss, weight = self.misses(lag)
        trusted = weight * _trust(miss, weight, _noise(miss, weight)[:, None], strict=True)
        reach = TREND_REACH * lag if self.points.schema.calendar.unit != "month" else max(lag, TREND_REACH)
        totals, weights = (_moving_sum(each, reach - lag // 2, reach + lag // 2) for each in (miss * trusted, trusted))
        slope = totals / (weights + 1) / lag
        self.trend = slope.cumsum(axis=1).ravel()
        self.noise = _noise(miss - slope * lag, weight)

    def misses(self, lag: int) -> tuple[np.ndarray, np.ndarray]:
        """S×T each: by how much each step is above the one `lag` before it, beyond what is fitted, and its weight."""
        fitted = self.effects + self.trend
        seen, size = self.observe(self.values, np.roll(self.values, lag))
        miss, weight = self.miss(seen, size, fitted - np.roll(fitted, lag))
        return miss.reshape(self.count, -1), weight.reshape(self.count, -1)

    def net_misses(self) -> np.ndarray:
        """S×T: by how much each step is above all those that it is compared with, in units of the noise."""
        net = np.zeros((self.count, self.length))
        for lag in self.lags:
            miss, weight = self.misses(lag)
            scores = miss * weight * _trust(miss, weight, self.noise[:, None], strict=False)
            net += scores - np.roll(scores, -lag)
        return net / self.noise[:, None]

    def observe(self, values: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of pairs: the first's share or the difference, and the pair's size. A pair that says nothing has no size."""
        if self.added:
            differences = values - others
            return np.nan_to_num(differences), np.isfinite(differences).astype(float)
        sums = np.fmax(values + others, 0)
        return np.fmax(values, 0) / (sums + (sums == 0)), np.minimum(sums / 2, LARGEST_PAIR)

    def miss(self, seen: np.ndarray, size: np.ndarray, fitted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How much the `fitted` difference of each pair should rise, and with what weight: a step of Newton's."""
        if self.added:
            return seen - fitted, size
        share = scipy.special.expit(fitted).clip(1e-3, 1 - 1e-3)
        spread = share * (1 - share)
        return (seen - share) / spread, 4 * spread * size

    def contrast(self, presence: Presence) -> "Contrast":
        amounts = np.zeros(self.values.size)
        amounts[presence.cells] = presence.amounts
        apart = np.array([sign * lag for lag in self.lags for sign in (1, -1)])
        partners = presence.cells[:, None] + apart
        own, other = presence.amounts[:, None], amounts.take(partners, mode="wrap")
        # Each pair is taken once, from the step at which the cause is more present.
        which, side = np.nonzero((np.abs(own) > np.abs(other)) | ((own == -other) & (own > 0)))
        cells, partners = presence.cells[which], partners[which, side] % self.values.size
        seen, size = self.observe(self.values[cells], self.values[partners])
        telling = np.flatnonzero(size)
        which, partners = which[telling], partners[telling]
        return Contrast(self, presence, which, partners, amounts[partners], seen[telling], size[telling])

    def closure_signs(self, presence: Presence) -> "ClosureSigns":
        whole = (presence.amounts >= 1) & np.isfinite(self.values[presence.cells])
        cells = presence.cells[whole]
        series, is_zero = cells // self.length, self.values[cells] == 0
        steps = np.bincount(series, minlength=self.count)
        zeros = np.bincount(series, is_zero, self.count)
        all_zeros, all_steps = (each.reshape(self.count, -1).sum(axis=1) for each in self._zeros_by_slot[1:])
        expected = steps * (1 - (all_zeros - zeros) / (all_steps - steps + 1))
        signs = np.flatnonzero(is_zero & (steps - zeros <= STRAY * expected + 1)[series])
        surprise = self._surprise(cells[signs]) if len(signs) else np.zeros(0)
        return ClosureSigns(expected, steps - zeros, series[signs], presence.occasions[whole][signs], surprise)

    def _surprise(self, cells: np.ndarray) -> np.ndarray:
        """The log of the odds against each of these zeros, on such a weekday or hour of its series.

        Only a zero beside a step that is not zero counts, or an item that is no longer sold would prove any closure.
        """
        is_beside = np.zeros(len(cells), bool)
        for apart in (*self.lags, *(-lag for lag in self.lags)):
            is_beside |= np.abs(self.values.take(cells + apart, mode="wrap")) > 0
        slots, zeros, steps = self._zeros_by_slot
        slot = slots[cells]
        own = np.bincount(slot)[slot]
        return is_beside * -np.log((zeros[slot] - own + 0.5) / (steps[slot] - own + 1))

    @cached_property
    def _zeros_by_slot(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each cell's series and place in the season as one number; and for each of those its zeros and its values."""
        season = self.lags[0]
        slots = (np.arange(self.count)[:, None] * season + np.arange(self.length) % season).ravel()
        count = self.count * season
        return slots, np.bincount(slots, self.values == 0, count), np.bincount(slots, np.isfinite(self.values), count)


@dataclass(frozen=True)
class ClosureSigns:
    """What speaks for each series being closed wherever a cause is wholly present."""

    expected: np.ndarray  # S: how many such steps would not be zero, to go by the other steps
    found: np.ndarray  # S: how many are not
    series: np.ndarray  # of each zero, in the series that have little else there
    occasions: np.ndarray
    surprise: np.ndarray

    @property
    def is_open(self) -> np.ndarray:
        return self.found > STRAY * self.expected

    def evidence(self, *, repeated: bool) -> np.ndarray:
        """S logs of odds. If it has to be `repeated`, each series' most telling occasion is left out."""
        groups = Groups.of(self.series, self.occasions, len(self.found))
        by_occasion = groups.sums(self.surprise)
        return groups.totals(by_occasion) - repeated * groups.greatest(by_occasion)


@dataclass(frozen=True)
class Groups:
    """Runs of items that share a series and an occasion. The items must be in order of both."""

    of_item: np.ndarray
    series: np.ndarray  # of each group
    count: int  # of series

    @classmethod
    def of(cls, series: np.ndarray, occasions: np.ndarray, count: int) -> "Groups":
        starts = np.ones(len(series), bool)
        starts[1:] = (series[1:] != series[:-1]) | (occasions[1:] != occasions[:-1])
        return cls(starts.cumsum() - 1, series[starts], count)

    def sums(self, by_item: np.ndarray) -> np.ndarray:
        return np.bincount(self.of_item, by_item, len(self.series))

    def totals(self, by_group: np.ndarray | None) -> np.ndarray:
        return np.bincount(self.series, by_group, self.count)

    def greatest(self, by_group: np.ndarray) -> np.ndarray:
        greatest = np.zeros(self.count)
        np.maximum.at(greatest, self.series, by_group)
        return greatest


@dataclass(frozen=True)
class Contrast:
    """The P pairs of cells between which a cause differs, in order of series and time."""

    comparisons: Comparisons
    presence: Presence
    which: np.ndarray  # P: the first cell's place in the presence
    partners: np.ndarray  # P cells
    partner_amounts: np.ndarray
    seen: np.ndarray
    size: np.ndarray

    @cached_property
    def cells(self) -> np.ndarray:
        return self.presence.cells[self.which]

    @cached_property
    def amounts(self) -> np.ndarray:
        return self.presence.amounts[self.which]

    @cached_property
    def series(self) -> np.ndarray:
        return self.cells // self.comparisons.length

    @cached_property
    def occasions(self) -> np.ndarray:
        return self.presence.occasions[self.which]

    @cached_property
    def by_occasion(self) -> Groups:
        return Groups.of(self.series, self.occasions, self.comparisons.count)

    def take(self, pairs: np.ndarray) -> "Contrast":
        by_pair = (self.which, self.partners, self.partner_amounts, self.seen, self.size)
        return Contrast(self.comparisons, self.presence, *(each[pairs] for each in by_pair))

    def by_series(self, by_pair: np.ndarray) -> np.ndarray:
        return np.bincount(self.series, by_pair, self.comparisons.count)

    def otherwise(self) -> np.ndarray:
        """The difference within each pair that the trend and the effects so far account for."""
        effects, trend = self.comparisons.effects, self.comparisons.trend
        return effects[self.cells] - effects[self.partners] + trend[self.cells] - trend[self.partners]

    def weigh(self, otherwise: np.ndarray, strengths: np.ndarray, *, strict: bool) -> "Weighing":
        """With each series at its strength. If `strict`, a pair that is far off counts for nearly nothing."""
        comparisons, strength = self.comparisons, strengths[self.series]
        if self.presence.by_days:
            own, other = (self.presence.effect(strength, each) for each in (self.amounts, self.partner_amounts))
            effect, slope = own - other, self.amounts / np.exp(own) - self.partner_amounts / np.exp(other)
        else:
            slope = self.amounts - self.partner_amounts
            effect = strength * slope
        miss, weight = comparisons.miss(self.seen, self.size, otherwise + effect)
        noise = comparisons.noise[self.series]
        weight = weight * _trust(miss, weight, noise, strict=strict) / (noise**2 * comparisons.overlap)
        return Weighing(miss, weight, slope)

    def loss(self, strengths: np.ndarray) -> float:
        """The squared misses of the shares or differences, in which those that are far off count less and less."""
        own, other = (
            self.presence.effect(strengths[self.series], each) for each in (self.amounts, self.partner_amounts)
        )
        fitted = self.otherwise() + own - other
        miss = self.seen - fitted if self.comparisons.added else 4 * (self.seen - scipy.special.expit(fitted))
        return float(np.sqrt(1 + self.size * (miss / (FAR * self.comparisons.noise[self.series])) ** 2).sum())


@dataclass(frozen=True)
class Weighing:
    """P each. Summed over any pairs, `score / information` is how much stronger they want the effect."""

    miss: np.ndarray
    weight: np.ndarray
    slope: np.ndarray  # of the pair's fitted difference, as the strength rises

    @cached_property
    def score(self) -> np.ndarray:
        return self.weight * self.slope * self.miss

    @cached_property
    def information(self) -> np.ndarray:
        return self.weight * self.slope**2


def _trust(miss: np.ndarray, weight: np.ndarray, noise: np.ndarray, *, strict: bool) -> np.ndarray:
    """From 1 down to 0. The lenient kind finds an effect of any size, and the strict one then ignores outliers."""
    trust = 1 / np.maximum(miss**2 * weight / (FAR * noise) ** 2, 1)
    return trust if strict else np.sqrt(trust)


def _noise(miss: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """S from S×T: the deviation of a usual pair's miss, which a few far ones hardly raise."""
    sizes = np.abs(miss) * np.sqrt(weight)
    counts = np.maximum((weight > 0).sum(axis=1), 1)
    mean = sizes.sum(axis=1) / counts
    for _ in range(2):
        mean = np.minimum(sizes, FAR * mean[:, None]).sum(axis=1) / counts
    return np.maximum(np.sqrt(np.pi / 2) * mean, LEAST_NOISE)


def _moving_sum(values: np.ndarray, before: int, after: int) -> np.ndarray:
    sums = np.pad(values, ((0, 0), (before + 1, after))).cumsum(axis=1)
    return sums[:, before + after + 1 :] - sums[:, : values.shape[1]]
