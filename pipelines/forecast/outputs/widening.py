"""The factor by which live errors correct the width of the intervals."""

from statistics import NormalDist

import numpy as np
import pandas as pd

from ...core.calendar import DAY, Calendar
from ..inputs.importance import restraint
from ..inputs.metrics import FAR_OFF, has_other_unit

WIDENING_LIMITS = (0.5, 3.0)
MOST_STEP = 2  # of the factor's logarithm, towards the one that would have held
MOST_PACE = 0.6  # share of that step which one night takes
MISREAD = 1  # scales by which a value that a forecast was made from has since been corrected
PRIOR_POINTS = 100  # with so many points, or so many occasions, it takes half of that
PRIOR_OCCASIONS = 6  # steps; or days, if steps are shorter


def next_widening(previous: float, points: pd.DataFrame, calendar: Calendar) -> float:
    """A step from the `previous` factor towards the one at which the outermost quantiles hold.

    `points` are the settled ones of `Live`. The step is in proportion to the excess of misses, so over many nights
    they come to their stated share (Gibbs and Candès, 2021). It is longer the more points and occasions there are,
    since one unusual day says little however many series and hours it had.
    """
    is_misread = points["misread"] > MISREAD
    if is_misread.mean() <= 0.5:  # or else that is what forecasts are usually made from
        points = points[~is_misread]
    occasion = points.groupby(["origin", "step", "channel"]).ngroup().to_numpy()
    actual, lower, upper = (points[name].to_numpy() for name in ("actual", "lower", "upper"))
    points = points[points["scale"].notna() & ~has_other_unit(actual, lower, upper, occasion)]
    far_off = FAR_OFF * np.fmax(points["upper"] - points["lower"], points["scale"])
    sizes = (points["actual"] - points["forecast"]) / far_off
    line = points.groupby(["series", "channel"]).ngroup()
    points = points.assign(weight=points["weight"] * restraint(sizes.to_numpy(), line.to_numpy()))
    excess = slope = 0.0
    for edge, level in (("lower", "lowest"), ("upper", "highest")):
        sides = points[points[edge] != 0]  # a quantile that was clipped at zero says nothing of its width
        reach = (sides[edge] - sides["forecast"]) * previous / sides["widening"]
        weight = (reach.abs() / sides["scale"]).clip(upper=1)  # nor does one that has next to none
        weight *= sides["weight"]
        missed = (sides["actual"] - sides["forecast"] - reach) * reach > 0
        excess += (weight * (missed - np.minimum(sides[level], 1 - sides[level]))).sum()
        scores = {each: abs(NormalDist().inv_cdf(each)) for each in sides[level].unique()}
        score = sides[level].map(scores).astype(float)
        slope += (weight * score * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)).sum()  # as for normal errors
    if not slope:
        return previous
    occasions = points["at"].nunique() * (min(calendar.duration / DAY, 1) if calendar.has_dates else 1)
    count = points["weight"].sum() ** 2 / (points["weight"] ** 2).sum()  # of equal points that would say as much
    pace = MOST_PACE * count / (count + PRIOR_POINTS) * occasions / (occasions + PRIOR_OCCASIONS)
    return round(float(np.clip(previous * np.exp(pace * min(excess / slope, MOST_STEP)), *WIDENING_LIMITS)), 3)
