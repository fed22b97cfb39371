"""Regression on known features, beside a level, a trend and seasons that all wander: a Gaussian process.

It fits each series on its own, and suits a smooth one such as a total, in which a payday or an event shows clearly.
Variances are given in units of the noise's. The level's pace is not optimised: a few are averaged by likelihood.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

PACES = (0.01, 0.1, 1.0, 10.0)  # the variance of the level's steps. The features are fitted at the first
UNKNOWN_LEVEL = 1e4
TREND = 10.0  # over the whole context
SPELL = 0.15  # a departure from the level, which fades
SPELL_STEPS = 40
SEASON = 10.0
SEASON_DRIFT = 0.25
ECHO = 0.2  # of a season that has not come round often enough to be told from chance
DRIFT_CYCLES = 16
SEASON_GRAIN = 24  # places of a season that are nearer than this part of it are alike
FEATURE = 5.0
FARTHEST = 2.5  # that a value may be from what the others suggest, over the mean of that distance
MARGIN = 0.04  # per step, that a quicker pace must add to the log likelihood, which looks only one step ahead
TEMPER = 0.25  # of the log likelihood, as no pace is quite right


@dataclass(frozen=True)
class Process:
    """What follows from the covariance of L steps of context and H of horizon."""

    precision: np.ndarray  # L×L
    ahead: np.ndarray  # L×H: the weights of the context in the forecast
    deviation: np.ndarray  # H
    log_determinant: float


def regression(context: np.ndarray, features: np.ndarray, seasons: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The B×H forecast and its deviation, from a B×L context with no gaps and K×(L+H) features of about unit size."""
    length = context.shape[1]
    processes = [_process(length, features.shape[-1] - length, seasons, pace) for pace in PACES]
    level = context.mean(axis=1, keepdims=True)
    rest, effects = _without_features(context - level, features, processes[0].precision)

    noise = np.array([(rest @ each.precision * rest).mean(axis=1).clip(1e-300) for each in processes])
    score = -0.5 * (length * np.log(noise) + [[each.log_determinant] for each in processes])
    score -= MARGIN * length * np.arange(len(PACES))[:, None]
    weight = np.exp(TEMPER * (score - score.max(axis=0)))
    weight /= weight.sum(axis=0)
    forecast = sum(share[:, None] * (rest @ each.ahead) for share, each in zip(weight, processes, strict=True))
    deviation = (weight * np.sqrt(noise)).T @ [each.deviation for each in processes]
    return level + effects + forecast, deviation


def _without_features(values: np.ndarray, features: np.ndarray, precision: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values without outliers or the features' effects, and those effects over the horizon."""
    length = len(precision)
    past = features[:, :length]
    weighted = past @ precision
    inverse = np.linalg.inv(weighted @ past.T + np.eye(len(past)) / FEATURE)

    def effects_in(values: np.ndarray) -> np.ndarray:
        return values @ weighted.T @ inverse @ features

    surprise = (values - effects_in(values)[:, :length]) @ precision / precision.diagonal()
    limit = FARTHEST * np.abs(surprise).mean(axis=1, keepdims=True)
    excess = surprise - surprise.clip(-limit, limit)
    values = values - excess + excess.mean(axis=1, keepdims=True)  # outliers will come again, and belong in the mean
    effects = effects_in(values)
    return values - effects[:, :length], effects[:, length:]


@lru_cache(maxsize=2 * len(PACES))
def _process(length: int, horizon: int, seasons: tuple[int, ...], pace: float) -> Process:
    steps = np.arange(length + horizon)
    by_distance = UNKNOWN_LEVEL + (steps == 0) + SPELL * np.exp(-steps / SPELL_STEPS)
    for season in seasons:
        if 1 < season <= length:
            is_proven = length >= season * (1.5 if season == seasons[0] else 3)
            strength = SEASON + SEASON_DRIFT * np.exp(-steps / (DRIFT_CYCLES * season)) if is_proven else ECHO
            apart = np.minimum(steps % season, -steps % season)
            by_distance += strength * np.exp(-apart * SEASON_GRAIN / season)
    covariance = by_distance[np.abs(steps[:, None] - steps)]
    covariance += pace * np.minimum(steps[:, None], steps) + TREND * np.outer(steps, steps) / length**2

    known = covariance[:length, :length]
    precision = np.linalg.inv(known)
    ahead = precision @ covariance[:length, length:]
    variance = covariance.diagonal()[length:] - (covariance[:length, length:] * ahead).sum(axis=0)
    return Process(precision, ahead, np.sqrt(variance), float(np.linalg.slogdet(known)[1]))
