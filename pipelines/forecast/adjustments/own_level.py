"""A successor's inherited history, brought to the level at which it sells once that clearly differs.

Left as it is, the first days at another level would pass for a fault, and the forecast would return to the
predecessor's for weeks. The successor's first values are set against the cycle before its start. The same is done
at earlier steps of the inherited history, to see how much they differ when nothing has happened.
"""

import numpy as np

from ...core.panel import Panel
from ..inputs.inheritance import first_and_last, has_sale
from ..inputs.selling import is_inherited

LEAST_STEPS = 3  # of its own. The first may be a part of a day's sales
MOST_STEPS = 28
TRIALS = 12  # at earlier steps
LEAST_TRIALS = 4
TRIAL_STRIDE = 3  # steps, or an eighth of a season if that is more
CLEAR = 2  # deviations of the trials. A smaller difference changes nothing


def level_factors(ordinary: Panel, season: int) -> np.ndarray:
    """S×C, for the inherited values of a panel whose effects are taken out. Each series must have some."""
    series = np.arange(len(ordinary))
    _, last_inherited = first_and_last(ordinary, is_inherited(ordinary))
    is_later = ordinary.steps() > np.repeat(last_inherited, ordinary.lengths)
    first_own, _ = first_and_last(ordinary, is_later & has_sale(ordinary))
    first = np.minimum(first_own, ordinary.origin + 1).astype(np.int64)
    handover = np.minimum(last_inherited + 1, first).clip(min=ordinary.start).astype(np.int64)
    length = np.minimum(ordinary.origin + 1 - first, MOST_STEPS)
    ahead = np.arange(MOST_STEPS)
    place_in_cycle = ((first - handover)[:, None] + ahead) % season

    def difference(back: np.ndarray) -> np.ndarray:
        """S×C between −1 and 1, as it was so many steps earlier."""
        new = ordinary.gather(ordinary.targets, series, first - back, MOST_STEPS)
        old = ordinary.gather(ordinary.targets, series, handover - back - season, season)
        old = old[series[:, None], place_in_cycle]
        counts = ~np.isnan(new + old) & (ahead < length[:, None])[..., None]
        new_sum, old_sum = (np.where(counts, values, 0).sum(axis=1) for values in (new, old))
        can_tell = (counts.sum(axis=1) >= LEAST_STEPS) & (np.minimum(new_sum, old_sum) >= 0) & (new_sum + old_sum > 0)
        return np.divide(new_sum - old_sum, new_sum + old_sum, out=np.full(new_sum.shape, np.nan), where=can_tell)

    stride = max(TRIAL_STRIDE, season // 8)
    nearest = first - handover + length
    trials = np.ma.masked_invalid([difference(nearest + stride * number) for number in range(TRIALS)])
    found = difference(np.zeros_like(first))
    excess = found - trials.mean(axis=0).filled(0)  # such as a year's growth
    doubt = CLEAR * trials.std(axis=0).filled(np.inf)
    is_clear = (np.abs(excess) > doubt + 1e-9) & (trials.count(axis=0) >= LEAST_TRIALS) & (np.abs(found) < 1)
    believed = np.zeros(found.shape)
    believed[is_clear] = (excess[is_clear] - doubt[is_clear] ** 2 / excess[is_clear]).clip(-0.9, 0.9)
    return (1 + believed) / (1 - believed)
