"""How much wider than the backtest's the intervals must be, as earlier nights' intervals have shown."""

import numpy as np
import pandas as pd

FACTORS = np.geomspace(1 / 2, 2, 29)  # that one night's evidence can ask for
LIMITS = (0.5, 3.0)
MOST_POINTS = 50_000


def next_widening(previous: float, points: pd.DataFrame) -> float:
    """A step from the `previous` factor towards the one at which the outermost quantiles would have held.

    `points` are those of `Live`. The step is longer the more points and times there are, since one unusual day says
    little however many series saw it.
    """
    points = points[points["scale"].notna()]
    points = points.sample(min(len(points), MOST_POINTS), random_state=0)
    if points.empty:
        return previous
    losses = np.zeros(len(FACTORS))
    for edge, level in (("lower", "lowest"), ("upper", "highest")):
        sides = points[points[edge] != 0]  # a quantile that was clipped at zero says nothing of its width
        reach = ((sides[edge] - sides["forecast"]) * previous / sides["widening"]).to_numpy()
        miss = (sides["actual"] - sides["forecast"]).to_numpy() - reach * FACTORS[:, None]
        losses += (miss * (sides[level].to_numpy() - (miss < 0))) @ (1 / sides["scale"].to_numpy())
    best = FACTORS[np.argmin(losses + 1e-9 * (1 + losses.min()) * np.abs(np.log(FACTORS)))]  # in a tie, change least
    times = points["at"].nunique()
    pace = 0.7 * len(points) / (len(points) + 100) * times / (times + 3)
    return round(float(np.clip(previous * best**pace, *LIMITS)), 3)
