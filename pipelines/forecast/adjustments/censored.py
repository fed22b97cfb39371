"""The demand behind some rows of sales, of which some values are only lower bounds.

Demand is negative binomial, in a unit that is fine enough for amounts that are no counts. The log of its mean is a
level that wanders, plus a profile for each season, plus a regression. All are fitted by the censored likelihood, each
row by itself. Axes: R rows, T steps, K features.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy  # which loads its slow parts on first use

ROUNDS = 9
PACE_ROUNDS = (2, 5)  # in which it is chosen how fast the level wanders
PACES = np.geomspace(1e-5, 0.3, 6)  # the variance of the level's steps, over that of a value's noise
LONGEST_STEP = 1.0  # of a logarithm, in one round
DISPERSION_STEP = 5  # times
USUAL_PROFILE = 0.3  # the deviation of a season's logarithms, before a row has shown its own
LEAST_CYCLES = 1.5  # of a season, for a row to have its profile
USUAL_NOISE = 0.3  # as a share of the mean. It counts only in a row with
FEW_VALUES = 10
LEAST_NOISE = 0.003
FINEST_UNIT = 0.005  # of the mean, unless the noise is less still
OFTEN_ZERO = 0.1  # of the exact values. Demand then comes in lumps, and its unit is a small one of those
STEADIER = 0.6  # of the variance of chance arrivals: counts that vary less are taken to be steadier than those
FAR = 6.0  # deviations above the mean, beyond which a value counts no more
MOST_OVER_SALES = 2.0  # times the greatest sale. Days that always sell out set no limit of their own
ROUNDING = 1e-6  # of the greatest sale: sales that differ by less are the same
CLOSED = 0.02  # of the level: where less is expected, nothing was lost

Cells = tuple[np.ndarray, ...]  # rows and steps


@dataclass(frozen=True)
class Counts:
    """Negative binomial distributions, whose variance is `mean + excess × mean²`."""

    mean: np.ndarray
    excess: np.ndarray

    def __getitem__(self, chosen: np.ndarray | Cells) -> "Counts":
        return Counts(self.mean[chosen], self.excess[chosen])

    @cached_property
    def spread(self) -> np.ndarray:
        """The variance over the mean."""
        return 1 + self.excess * self.mean

    def chance_of(self, least: np.ndarray) -> np.ndarray:
        """Of so many or more. `least` is above 0."""
        return scipy.special.betainc(least, 1 / self.excess, 1 - 1 / self.spread).clip(1e-300)

    def given(self, least: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of a count that is at least so large: the score and information for the log of the mean, and the variance."""
        spread = self.spread
        size = 1 / self.excess
        logs = least * np.log1p(-1 / spread) - size * np.log(spread) - scipy.special.betaln(least, size)
        score = np.exp(logs) / self.chance_of(least)
        information = (score * (score - (least - self.mean) / spread)).clip(0)
        return score, information, (spread * (self.mean + score * (spread - 1) - spread * information)).clip(0)

    def upper_quantile(self, chance: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The greatest count from `low` to `high` that is reached with this chance."""
        low = low.copy()
        high = high.copy()
        while len(unsettled := np.flatnonzero(high > low)):
            middle = np.ceil((low[unsettled] + high[unsettled]) / 2)
            is_reached = self[unsettled].chance_of(middle) >= chance[unsettled]
            low[unsettled[is_reached]] = middle[is_reached]
            high[unsettled[~is_reached]] = middle[~is_reached] - 1
        return low


class Demand:
    """Fitted to R×T `sales`, which are NaN or at least 0. Each row has a sale, and a value that is not out.

    `slots` are R×T places, by season. The coefficients of the R×T×K `features` are expected to be about ±1.
    """

    def __init__(
        self, sales: np.ndarray, is_out: np.ndarray, slots: dict[int, np.ndarray], features: np.ndarray
    ) -> None:
        self.is_exact = ~is_out & ~np.isnan(sales)
        self.sales = np.nan_to_num(sales)
        self.bounds = np.nonzero(is_out & (self.sales > 0))
        self.is_telling = self.is_exact | (self.sales > 0)
        self.size = _mean(self.sales, self.is_telling)
        self.pack = _pack_size(self.sales)
        self.lump = np.maximum(self.pack, FINEST_UNIT * self.size)
        lumpy = _mean(self.sales == 0, self.is_exact)[:, 0] > OFTEN_ZERO
        self.lump[lumpy] = _lower_quartile_of_sales(self.sales[lumpy])
        of_sales = _mean((self.sales - self.size) ** 2, self.is_telling) / self.size
        hidden = np.minimum(USUAL_NOISE**2 * self.size, 3 * of_sales + LEAST_NOISE**2 * self.size)  # a first guess
        self.dispersion = of_sales + hidden  # the variance over the mean, at a mean of `size`
        self.most_dispersion = 2 * of_sales + self.size  # or else bounds could feed an ever longer tail
        self.level = Level(sales.shape)
        profiles = [Profile(season, places, self.is_telling) for season, places in slots.items()]
        self.parts: list[Profile | Regression | Level] = [*profiles, Regression(features), self.level]
        for number in range(ROUNDS):
            self._improve(chooses_pace=number in PACE_ROUNDS)

    def lost(self, cells: Cells, chance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By how much demand was above the sales in these cells: as expected, and as drawn by a `chance` in (0, 1)."""
        unit, everywhere = self._counts()
        counts = everywhere[cells]
        least = self._least(cells, unit, counts)
        unit = unit[cells[0], 0]
        pack = self.pack[cells[0], 0]
        expected = counts.mean.copy()
        variance = counts.mean * counts.spread
        tail = np.ones(len(least))
        has_sold = least > 0
        score, _, variance[has_sold] = counts[has_sold].given(least[has_sold])
        expected[has_sold] += score * counts.spread[has_sold]
        tail[has_sold] = counts[has_sold].chance_of(least[has_sold])
        drawn = counts.upper_quantile(chance * tail, np.floor(least), np.ceil(expected + FAR * np.sqrt(variance) + 2))

        sold = np.minimum(self.sales[cells], unit * _farthest(counts))
        is_open = counts.mean * unit > CLOSED * (self.size * np.exp(self.level.logs))[cells]
        expected, drawn = ((each * unit - sold).clip(0) * is_open for each in (expected, drawn))
        return expected, np.where(pack > 0, np.round(drawn / np.where(pack > 0, pack, 1)) * pack, drawn)

    def _counts(self) -> tuple[np.ndarray, Counts]:
        """R×1 units, and R×T distributions of how many of those are wanted."""
        unit = np.where(self.dispersion < STEADIER * self.lump, self.dispersion, self.lump)
        excess = np.maximum(self.dispersion - unit, 0.01 * unit) / self.size
        mean = self.size * np.exp(sum(part.logs for part in self.parts))
        mean = mean.clip(1e-6 * self.size, MOST_OVER_SALES * self.sales.max(axis=1, keepdims=True))
        return unit, Counts(mean / unit, np.broadcast_to(excess, mean.shape))

    def _least(self, cells: Cells, unit: np.ndarray, counts: Counts) -> np.ndarray:
        """Some sales as bounds, in units. A sale and a count each stand for all that would be rounded to them."""
        sales = self.sales[cells]
        least = (sales - self.pack[cells[0], 0] / 2) / unit[cells[0], 0] + 0.5
        return np.minimum(least, _farthest(counts)) * (sales > 0)

    def _improve(self, *, chooses_pace: bool) -> None:
        """A step of Newton's for each part in turn, and then for the dispersion."""
        unit, counts = self._counts()
        spread = counts.spread
        whole = counts.mean / spread  # the information in an exact value
        score = (np.minimum(self.sales / unit, _farthest(counts)) - counts.mean) / spread * self.is_exact
        information = whole * self.is_exact
        bounds = self.bounds
        bounded = counts[bounds]
        score[bounds], information[bounds], variance = bounded.given(self._least(bounds, unit, bounded))
        surprise = score**2 / whole - self.is_exact  # how far a squared miss is above the variance, as a share of it
        surprise[bounds] += variance / (bounded.mean * bounded.spread) - 1

        # Values that show only whether anything sold cannot tell the dispersion from the mean.
        alike = _sum(surprise * score) ** 2 / (_sum(surprise**2) * _sum(score**2) + 1e-300)

        if chooses_pace:
            self.level.choose_pace(score, information, _mean(whole, self.is_telling))
        freedom = np.zeros(unit.shape)
        for part in self.parts:
            before = part.logs
            freedom += part.improve(score, information)
            score -= information * (part.logs - before)

        say = np.minimum(counts.mean * unit / self.size, 1)  # a step at which next to nothing sells shows no noise
        values = _sum(say * np.minimum(information / whole, 1))
        squares = (values + _sum(say * surprise)).clip(0)
        dispersion = unit + counts.excess[:, :1] * self.size
        prior = 2 * np.exp(-values / FEW_VALUES)
        usual = self.pack + USUAL_NOISE**2 * self.size
        free_values = np.maximum(values - freedom * (1 - alike), values / 2)
        found = (dispersion * squares + prior * usual) / (free_values + prior)
        found = found.clip(dispersion / DISPERSION_STEP, dispersion * DISPERSION_STEP)
        self.dispersion = found.clip(LEAST_NOISE**2 * self.size, self.most_dispersion)


class Level:
    """A random walk. Like the other parts, `improve` returns the R×1 degrees of freedom that it has used."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.logs = np.zeros(shape)
        self.stiffness = np.full((shape[0], 1), 1e3)

    def improve(self, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        smooth, _ = _smoothed(information * self.logs + score, information, self.stiffness)
        self.logs = self.logs + (smooth - self.logs).clip(-LONGEST_STEP, LONGEST_STEP)
        return 1 + _sum(np.sqrt(information / (information + 4 * self.stiffness)))

    def choose_pace(self, score: np.ndarray, information: np.ndarray, usual_information: np.ndarray) -> None:
        """Each pace counts by its marginal likelihood."""
        sums = information * self.logs + score
        likelihoods = []
        for pace in PACES:
            stiffness = usual_information / pace
            smooth, pivots = _smoothed(sums, information, stiffness)
            likelihoods.append(((sums * smooth - np.log(pivots / stiffness)).sum(axis=1) + np.log(pace)) / 2)
        shares = scipy.special.softmax(np.array(likelihoods), axis=0)
        self.stiffness = usual_information / np.exp(np.log(PACES) @ shares)[:, None]


class Profile:
    """A number for each place in a season, shrunk as far as the row's places are alike."""

    def __init__(self, season: int, slots: np.ndarray, is_telling: np.ndarray) -> None:
        self.slots = np.arange(len(slots))[:, None] * season + slots
        self.numbers = np.zeros((len(slots), season))
        self.logs = np.zeros(slots.shape)
        self.variance = np.full((len(slots), 1), USUAL_PROFILE**2)
        self.is_shown = _sum(is_telling) >= LEAST_CYCLES * season

    def improve(self, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        score, information = (self._by_slot(each) * self.is_shown for each in (score, information))
        precision = information + 1 / self.variance
        numbers = self.numbers + ((score - self.numbers / self.variance) / precision).clip(-LONGEST_STEP, LONGEST_STEP)
        self.numbers = numbers - numbers.mean(axis=1, keepdims=True)  # the level takes the rest
        self.logs = self.numbers.take(self.slots)
        freedom = _sum(information / precision)
        self.variance = (_sum(self.numbers**2) + USUAL_PROFILE**2 / 2) / (freedom + 0.5)
        return freedom

    def _by_slot(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.slots.ravel(), values.ravel(), self.numbers.size).reshape(self.numbers.shape)


class Regression:
    """A ridge regression on the features less their means, which are the level's to explain."""

    def __init__(self, features: np.ndarray) -> None:
        self.features = features
        self.coefficients = np.zeros((len(features), features.shape[2], 1))
        self.logs = np.zeros(features.shape[:2])

    def improve(self, score: np.ndarray, information: np.ndarray) -> np.ndarray:
        count = self.features.shape[2]
        if not count:
            return np.zeros((len(score), 1))
        shares = information / (_sum(information) + 1e-300)
        centred = (self.features - shares[:, None] @ self.features).swapaxes(1, 2)
        covariance = np.linalg.inv(centred * information[:, None] @ centred.swapaxes(1, 2) + np.eye(count))
        step = covariance @ (centred @ score[..., None] - self.coefficients)
        change = (step.swapaxes(1, 2) @ centred)[:, 0]
        cut = np.maximum(np.abs(change).max(axis=1, keepdims=True) / (2 * LONGEST_STEP), 1)
        self.coefficients = self.coefficients + step / cut[..., None]
        self.logs = self.logs + change / cut
        return count - np.trace(covariance, axis1=1, axis2=2)[:, None]


def _smoothed(sums: np.ndarray, weights: np.ndarray, stiffness: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whittaker's smoother of `sums / weights`, and the pivots of its matrix. All rows are solved as one."""
    links = np.repeat(stiffness, sums.shape[1], axis=1)
    links[:, -1] = 0
    diagonal = weights + links + np.roll(links, 1, axis=1)
    pivots, _, smooth, _ = scipy.linalg.lapack.dptsv(diagonal.ravel(), -links.ravel()[:-1], sums.ravel())
    return smooth.reshape(sums.shape), pivots.reshape(sums.shape)


def _farthest(counts: Counts) -> np.ndarray:
    return counts.mean + FAR * np.sqrt(counts.mean * counts.spread) + 2


def _mean(values: np.ndarray, is_counted: np.ndarray) -> np.ndarray:
    return _sum(values * is_counted) / _sum(is_counted)


def _sum(values: np.ndarray) -> np.ndarray:
    return values.sum(axis=1, keepdims=True)


def _lower_quartile_of_sales(sales: np.ndarray) -> np.ndarray:
    """R×1, of those above 0."""
    place = _sum(sales == 0) + _sum(sales > 0) // 4
    return np.take_along_axis(np.sort(sales, axis=1), place, axis=1)


def _pack_size(sales: np.ndarray) -> np.ndarray:
    """R×1: what all sales are multiples of, as those of crates or the takings of single items are, or else 0."""
    gaps = np.diff(np.sort(sales, axis=1), axis=1, prepend=0)
    least = np.where(gaps > ROUNDING * sales.max(axis=1, keepdims=True), gaps, np.inf).min(axis=1, keepdims=True)
    is_multiple = (np.abs(sales / least - np.round(sales / least)) < 0.01).all(axis=1, keepdims=True)
    is_whole = (sales == np.round(sales)).all(axis=1, keepdims=True)
    return np.where(is_multiple, least, is_whole)
