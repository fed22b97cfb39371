"""What repeats in a series: its season, its week, and peaks on a cycle of its own.

Everything here takes windows: one row for each target of a series, ending at the origin, with NaN for what is missing.
No row's result depends on another row, or on how much NaN stands in front of it.
"""

import math
from dataclasses import dataclass

import numpy as np

from ....models.arrays import ParallelArrays
from ....models.gaps import in_cycles, mean_observed

LEAST_CYCLES = 4  # for a profile; fewer cannot outvote a fault
LEAST_OFFSET = 0.05  # of the typical value
MEDIAN_CHANGE = 0.954  # the median size of the difference of two normal values, in standard deviations
PEAK = 2.0  # standard deviations by which a step stands out
CLEAR_PEAK = 6.0  # standard errors by which a slot does, over all cycles
LEAST_REPEATS = 3  # times that a peak must have come at its lag to be forecast
BEYOND_CHANCE = 4.5  # standard deviations of the number of steps that meet at a lag
COUNT_OFFSET = 3  # a smaller one would make a low count look like a deep fall
FFT_GRAIN = 64  # a length with many small factors is transformed fastest
AGREEMENT = 0.75  # the share of cycles that must have the peak
DENSE = 0.4  # the share of values that are not zero
COARSE_SLOTS = 24  # of a day
LEAST_SHARED = 0.4  # of their variance, between the profiles of the even weeks and of the odd ones


@dataclass(frozen=True)
class Scale(ParallelArrays):
    """For each row, a scale on which noise is about even and a step of log(2) is a doubling. The fields are columns.

    It is the logarithm of the value plus an offset. A signed series has no ratios, so it is divided by its size.
    """

    offset: np.ndarray
    size: np.ndarray
    is_signed: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, season: int) -> "Scale":
        sizes = np.where(values == 0, np.nan, np.abs(values))
        typical, large = np.nan_to_num(quantiles(sizes, 0.5, 0.9), nan=1)
        lag = np.where(np.isfinite(values).sum(axis=1) > 2 * season, season, 1)
        noise = np.zeros(len(values))
        for each in np.unique(lag):
            rows = values[lag == each]
            noise[lag == each] = quantiles(np.abs(rows[:, each:] - rows[:, :-each]), 0.5)[0] / MEDIAN_CHANGE
        zeros = (values == 0).sum(axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
        # The variance over the mean is 1 for counts, and next to nothing for a smooth series.
        share = np.fmax(COUNT_OFFSET * (noise / typical) ** 2, zeros).clip(LEAST_OFFSET, 1)
        is_signed = np.count_nonzero(values < 0, axis=1, keepdims=True) > 0
        return cls((share * typical)[:, None], 2 * large[:, None], is_signed)

    def forward(self, values: np.ndarray) -> np.ndarray:
        """Zero stays zero."""
        logs = np.log1p(np.maximum(values, 0) / self.offset)
        return np.where(self.is_signed, values / self.size, logs) if self.is_signed.any() else logs

    def back(self, levels: np.ndarray) -> np.ndarray:
        unsigned = np.expm1(np.where(self.is_signed, 0, np.maximum(levels, 0))) * self.offset
        return np.where(self.is_signed, levels * self.size, unsigned)

    def factor_and_amount(self, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What a value is multiplied by, and what is then added, to move it by these steps of the scale."""
        factor = np.exp(np.where(self.is_signed, 0, steps))
        return factor, np.where(self.is_signed, steps * self.size, (factor - 1) * self.offset)


def quantiles(values: np.ndarray, *levels: float) -> np.ndarray:
    """Along the last axis, one result for each level. It skips NaN, and is many times quicker than numpy's."""
    if not values.shape[-1]:
        return np.full((len(levels), *values.shape[:-1]), np.nan)
    ordered = np.sort(values, axis=-1)
    last = np.maximum(np.count_nonzero(values == values, axis=-1, keepdims=True) - 1, 0)
    places = last * np.array(levels)
    lower = np.take_along_axis(ordered, np.floor(places).astype(int), axis=-1)
    upper = np.take_along_axis(ordered, np.ceil(places).astype(int), axis=-1)
    return np.moveaxis(lower + (upper - lower) * (places % 1), -1, 0)


def median(values: np.ndarray, axis: int = -1) -> np.ndarray:
    return quantiles(np.moveaxis(values, axis, -1), 0.5)[0]


def repeated(profile: np.ndarray, length: int, horizon: int = 0) -> np.ndarray:
    """A profile, whose last slot is the origin's, over a window of this length and the horizon after it."""
    return profile[..., np.arange(-length, horizon) % profile.shape[-1]]


def season_profile(levels: np.ndarray, season: int) -> np.ndarray:
    """How far each slot of the season usually lies from its cycle's level. Zero where there are too few cycles."""
    if season == 1 or levels.shape[1] < LEAST_CYCLES * season:
        return np.zeros((len(levels), season))
    cycles = in_cycles(levels, season)
    busy = np.count_nonzero(np.abs(cycles) > 0, axis=2)
    # An off-season has no shape to show. The empty cycles of sparse demand are part of its shape.
    is_dense = busy.sum(axis=1) > DENSE * season * np.count_nonzero(busy, axis=1)
    centres = np.where((busy == 0) & is_dense[:, None], np.nan, median(cycles))
    slope = np.nan_to_num(median(np.diff(centres))) / season
    deviations = cycles - centres[..., None]
    profile = median(deviations, axis=1) - slope[:, None] * (np.arange(season) - (season - 1) / 2)
    return np.where(np.isfinite(deviations).sum(axis=1) >= LEAST_CYCLES, profile, 0)


def idle_slots(values: np.ndarray, season: int) -> np.ndarray:
    """The slots of the season that are nearly always zero, such as a shop's Sunday. A zero there tells nothing."""
    cycles = in_cycles(values, season)
    is_active = (np.abs(cycles) > 0).any(axis=2, keepdims=True)
    zeros = ((cycles == 0) & is_active).sum(axis=1)
    share = zeros / np.maximum((np.isfinite(cycles) & is_active).sum(axis=1), 1)
    has_busy_slot = (share < 1 - AGREEMENT).any(axis=1, keepdims=True)
    return (share > AGREEMENT) & has_busy_slot


def week_profile(levels: np.ndarray, day: int, week: int) -> np.ndarray:
    """How far each slot of the week lies from that time of an ordinary day, as far as the weeks agree on it."""
    weeks = in_cycles(levels, week)
    by_day = weeks.reshape(len(weeks), weeks.shape[1], -1, day)
    ordinary = median(median(by_day, axis=2), axis=1)
    rest = (by_day - ordinary[:, None, None]).reshape(weeks.shape)
    rest = rest - median(rest)[..., None]
    width = day // COARSE_SLOTS if day % COARSE_SLOTS == 0 else 1
    hours = mean_observed(rest.reshape(-1, width)).reshape(*rest.shape[:2], -1)
    # Hours first, as their means show what single steps are too noisy to.
    profile = _agreed(hours).repeat(width, axis=1)
    if width > 1:
        profile += _agreed(rest - hours.repeat(width, axis=2))
    return profile * _predicts_other_cycles(hours)[:, None]


def _predicts_other_cycles(cycles: np.ndarray) -> np.ndarray:
    """Whether every other cycle tells of those between. A few days of weather may look like a weekend, but do not."""
    newest_first = cycles[:, ::-1]
    if cycles.shape[1] < 2:
        return np.zeros(len(cycles), bool)
    even, odd = median(newest_first[:, ::2], axis=1), median(newest_first[:, 1::2], axis=1)
    shared = np.nansum(even * odd, axis=1)
    return shared > LEAST_SHARED * np.nansum((even**2 + odd**2) / 2, axis=1)


def _agreed(cycles: np.ndarray) -> np.ndarray:
    """The median of each slot over the cycles, shrunk to nothing where it is within their scatter."""
    count = np.isfinite(cycles).sum(axis=1)
    centre = median(cycles, axis=1)
    scatter = mean_observed((cycles - centre[:, None]) ** 2) * count / np.maximum(count - 1, 1)
    # A slot's few cycles may agree by chance, so it is given no less scatter than most have.
    scatter = np.fmax(scatter, median(scatter)[:, None])
    error = 2 * scatter / np.maximum(count, 1)
    share = np.clip(1 - 2 * error / (centre**2 + 1e-300), 0, 1)
    return np.where(count >= 2, np.nan_to_num(share * centre), 0)


def own_cycles(levels: np.ndarray, level_steps: int, longest: int, least: float) -> dict[int, np.ndarray]:
    """By row, the profile of peaks or dips of at least this size that come at a fixed lag. The season must be out."""
    blocks = in_cycles(levels, level_steps)
    rest = levels - median(blocks).repeat(level_steps, axis=1)[:, -levels.shape[1] :]
    noise = median(np.abs(np.diff(levels))) / MEDIAN_CHANGE
    stands_out = np.abs(rest) > np.fmax(PEAK * noise, least)[:, None]
    rows = np.flatnonzero(stands_out.sum(axis=1) >= LEAST_REPEATS)
    signs = np.where(stands_out[rows], np.sign(rest[rows]), 0)
    periods = _likeliest_periods(signs, np.isfinite(levels[rows]).sum(axis=1), longest)
    found: dict[int, np.ndarray] = {}
    for period in np.unique(periods[periods > 0]):
        chosen = rows[periods == period]
        profiles = _peaks(levels[chosen], period, noise[chosen, None], least)
        found |= {int(row): profile for row, profile in zip(chosen, profiles, strict=True) if profile.any()}
    return found


def _likeliest_periods(signs: np.ndarray, seen: np.ndarray, longest: int) -> np.ndarray:
    """The lag at which most of each row's marked steps meet another, or 0 if too few do."""
    longest = min(longest, signs.shape[1] - 1)
    if not len(signs) or longest < 2:
        return np.zeros(len(signs), int)
    size = math.ceil((signs.shape[1] + longest) / FFT_GRAIN) * FFT_GRAIN
    power = np.abs(np.fft.rfft(signs.astype(np.float32), size)) ** 2
    pairs = np.rint(np.fft.irfft(power, size)[:, : longest + 1])
    # The steps of one wide peak meet each other too, but ever fewer as the lag grows.
    regained = pairs - np.minimum.accumulate(pairs, axis=1).clip(0)
    best = regained.max(axis=1)
    periods = (regained >= AGREEMENT * best[:, None]).argmax(axis=1)
    periods += _climb(regained, periods)
    by_chance = signs.sum(axis=1) ** 2 / seen + BEYOND_CHANCE * pairs[:, 0] / np.sqrt(seen)
    is_likely = (best >= np.maximum(LEAST_REPEATS - 1, by_chance)) & ((LEAST_REPEATS - 1) * periods < seen)
    return np.where(is_likely, periods, 0)


def _climb(scores: np.ndarray, start: np.ndarray) -> np.ndarray:
    """How many places each row's scores go on rising from its start."""
    stops = np.diff(scores, append=-np.inf) <= 0
    return (stops & (np.arange(scores.shape[1]) >= start[:, None])).argmax(axis=1) - start


def _peaks(levels: np.ndarray, period: int, noise: np.ndarray, least: float) -> np.ndarray:
    """Profiles over this period: zero, but for the slots at which a row has reliably stood out and still does."""
    cycles = in_cycles(levels, period)
    rest = cycles - median(cycles)[..., None]
    count = np.isfinite(rest).sum(axis=1)
    centre = median(rest, axis=1)
    is_large = np.abs(centre) > np.maximum(least, CLEAR_PEAK * noise / np.sqrt(np.maximum(count, 1)))
    agrees = rest * centre[:, None] > centre[:, None] ** 2 / 2
    has_stopped = (rest * centre[:, None] < centre[:, None] ** 2 / 4)[:, -2:].all(axis=1)
    # Lumps of sparse demand, which has no noise between them, fall into line by chance more easily.
    needed = LEAST_REPEATS + 2 * (noise == 0)
    is_peak = is_large & (agrees.sum(axis=1) >= np.maximum(AGREEMENT * count, needed)) & ~has_stopped
    return np.where(is_peak, centre, 0)
