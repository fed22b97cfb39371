"""How much wider than the backtest's the intervals must be, as earlier nights' intervals have shown."""

from statistics import NormalDist

import numpy as np
import pandas as pd

LIMITS = (0.5, 3.0)


def next_widening(previous: float, points: pd.DataFrame) -> float:
    """A step from the `previous` factor towards the one at which the outermost quantiles hold.

    `points` are those of `Live`. The step is in proportion to the excess of misses, so over many nights they come to
    their stated share (Gibbs and Candès, 2021). It is longer the more points and times there are, since one unusual
    day says little however many series saw it.
    """
    points = points[points["scale"].notna()]
    excess = slope = 0.0
    for edge, level in (("lower", "lowest"), ("upper", "highest")):
        sides = points[points[edge] != 0]  # a quantile that was clipped at zero says nothing of its width
        reach = (sides[edge] - sides["forecast"]) * previous / sides["widening"]
        weight = (reach.abs() / sides["scale"]).clip(upper=1)  # nor does one that has next to none
        missed = (sides["actual"] - sides["forecast"] - reach) * reach > 0
        excess += (weight * (missed - np.minimum(sides[level], 1 - sides[level]))).sum()
        scores = {each: abs(NormalDist().inv_cdf(each)) for each in sides[level].unique()}
        score = sides[level].map(scores).astype(float)
        slope += (weight * score * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)).sum()  # as for normal errors
    if not slope:
        return previous
    times = points["at"].nunique()
    pace = 0.6 * len(points) / (len(points) + 100) * times / (times + 6)
    return round(float(np.clip(previous * np.exp(pace * min(excess / slope, 2)), *LIMITS)), 3)
