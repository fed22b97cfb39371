"""What each network gained over the base in a backtest, how sure that is, and how far its training came."""

from dataclasses import dataclass

import numpy as np
import scipy  # which loads its slow parts on first use

from ....models.registry import BASE, TREES
from ...training.results import Result, Results
from ..learning.backtest import Backtest
from ..members.learner import Learner

CONFIDENCE = 0.95
OVERLAP = 2**0.5  # neighbouring times still share some values, which at most doubles the variance
UNDERTRAINED = "undertrained"
ENOUGH = 0.25  # of the planned steps
STALE_ROUNDS = 2  # since its best, in a network that has stopped improving
STALE_STEPS = 100  # likewise: over fewer, a loss that does not fall is noise


@dataclass(frozen=True)
class NetworkGain:
    gain: float | None  # the share by which its quantile loss is below the base's
    gain_margin: float | None  # either way. None if the backtest is too short to tell
    steps_taken: int
    steps_planned: int
    training: str  # how it ended


def network_gains(backtest: Backtest, learners: dict[str, Learner], results: Results) -> dict[str, NetworkGain]:
    """Of every learner but the trees. The base is among them, for its steps."""
    networks = {name: learner for name, learner in learners.items() if name not in TREES}
    compared = networks.keys() & backtest.forecasts.keys()
    losses = {name: backtest.terms(backtest.forecasts[name])["sql"].fillna(0).to_numpy() for name in compared}
    gains = {}
    for name, learner in networks.items():
        result = results.get(name, Result())
        gain = margin = None
        if name != BASE and {name, BASE} <= losses.keys() and losses[BASE].any():
            gain = float(1 - losses[name].sum() / losses[BASE].sum())
            margin = gain_margin(losses[name], losses[BASE], backtest.series, backtest.offset, backtest.schema.horizon)
        has_failed = name not in results or result.error or name in backtest.dropouts
        training = "dropped out" if has_failed else ending(result, learner.steps)
        gains[name] = NetworkGain(gain, margin, result.steps, learner.steps, training)
    return gains


def gain_margin(
    loss: np.ndarray, base: np.ndarray, series: np.ndarray, offset: np.ndarray, horizon: int
) -> float | None:
    """From P points' losses. The points of one series share their luck, and so do those of one time.

    Origins within a horizon of each other forecast the same values, so they count as one time.
    """
    since = offset - offset.min()
    times = since.max() // horizon + 1
    over_time = _jackknife(loss, base, since * times // (since.max() + 1))
    if over_time is None:
        return None
    return float(np.hypot(OVERLAP * over_time, _jackknife(loss, base, series) or 0))


def _jackknife(loss: np.ndarray, base: np.ndarray, group: np.ndarray) -> float | None:
    """The margin of the ratio of the losses, from how it moves when one group at a time is left out."""
    losses = np.bincount(group, loss)
    bases = np.bincount(group, base)
    counts = bases > 0
    if (freedom := counts.sum() - 1) < 1:
        return None
    ratios = (losses.sum() - losses[counts]) / (bases.sum() - bases[counts])
    return scipy.special.stdtrit(freedom, (1 + CONFIDENCE) / 2) * np.sqrt(freedom * ratios.var())


def ending(result: Result, planned: int) -> str:
    if result.steps >= planned:
        return "complete"
    best_step = result.best_step
    stale_rounds = sum(step > best_step for step, _, _ in result.curve)
    if stale_rounds >= STALE_ROUNDS and result.steps - best_step >= min(STALE_STEPS, ENOUGH * planned):
        return "stopped improving"
    return UNDERTRAINED if result.steps < ENOUGH * planned else "partial"
