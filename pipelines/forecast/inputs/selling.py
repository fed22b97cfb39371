"""What `data.lifecycle` leaves in a panel: when each series sells, and the history that it inherits.

A panel's targets stay what really sold, so that no sum or score counts a sale twice. Inherited history is carried
beside them, and only a forecast reads the two as one.
"""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...core.calendar import Calendar
from ...core.panel import SOLD, STOCKOUT, Panel

# Among a panel's facts. The first four are columns of the `series` table, and the steps are null where there is none.
FOLLOWS = "follows"
LIKE = "like"
START = "start"
END = "end"
HANDOVER = "handover"  # the step from which a series has its predecessors' demand
OWN_SHARE = "own_share"  # of what it has of late sold together with them

# Among its carried columns.
INHERITED = "inherited"  # N×(C+1): the targets with what is inherited, and the stock-out flag. NaN at other steps
IS_INHERITED = "is_inherited"  # N×1, in place of the above once that is in the targets
IS_MIXED = "is_mixed"  # N×1: it sums sales that had different covariates, and so shows the effects of none

LEAST_SHARE_STEPS = 7


def selling_time(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first and last step, which are infinite where it has none."""
    return _steps(panel, START, -np.inf), _steps(panel, END, np.inf)


def is_on_sale(panel: Panel, series: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """For B×· steps of B series."""
    first, last = selling_time(panel)
    return (steps >= first[series, None]) & (steps <= last[series, None])


def has_ended(panel: Panel) -> np.ndarray:
    """S: by its origin."""
    return selling_time(panel)[1] <= panel.origin


def is_inherited(panel: Panel) -> np.ndarray:
    """N: the steps at which a forecast reads other series' sales."""
    if INHERITED in panel.carried:
        return ~np.isnan(panel.carried[INHERITED][:, -1])
    return panel.carried[IS_INHERITED][:, 0] > 0 if IS_INHERITED in panel.carried else np.zeros_like(panel.present)


def with_inherited(panel: Panel, season: int) -> Panel:
    """As a forecast reads it: each successor as if it had always had its predecessors' demand."""
    if INHERITED not in panel.carried:
        return panel
    panel = panel.rewind(0, 0) if SOLD in panel.carried else panel  # demand is estimated from the whole history
    carried = dict(panel.carried)
    inherited = carried.pop(INHERITED)
    rows = is_inherited(panel)[:, None]
    targets = np.where(rows, inherited[:, :-1], panel.targets)
    carried[IS_INHERITED] = rows.astype(float)
    if STOCKOUT in carried:
        carried[STOCKOUT] = np.where(rows, inherited[:, -1:], carried[STOCKOUT])
    facts = panel.facts | {OWN_SHARE: pa.array(_own_share(panel, targets, max(season, LEAST_SHARE_STEPS)))}
    return replace(panel, targets=targets, carried=carried, facts=facts)


def selling_shares(panel: Panel, horizon: int) -> np.ndarray:
    """S×H, of a panel `with_inherited`: how much of its forecast each series keeps.

    That is none outside its selling time. But one that sells already, and is to take over another's demand, keeps
    its own part until then.
    """
    if START not in panel.facts:
        return np.broadcast_to(1.0, (len(panel), horizon))
    steps = panel.origin[:, None] + np.arange(1, horizon + 1)
    first, last = selling_time(panel)
    is_early = steps < np.maximum(first, _steps(panel, HANDOVER, -np.inf))[:, None]
    own = panel.facts[OWN_SHARE].to_numpy()[:, None] if OWN_SHARE in panel.facts else 0
    return np.where(is_early, own, 1.0) * (steps <= last[:, None])


def is_changing(panel: Panel, horizon: int) -> np.ndarray:
    """S: some step of the horizon lies before the series' start or handover, or after its end."""
    return np.asarray((selling_shares(panel, horizon) < 1).any(axis=1))


def lifecycle_columns(panel: Panel, series: np.ndarray, calendar: Calendar) -> dict[str, pa.Array]:
    """For the `series` table."""
    if START not in panel.facts:
        return {}
    columns = {name: panel.facts[name] for name in (FOLLOWS, LIKE)}
    for name in (START, END):
        times = calendar.times(panel.facts[name].fill_null(0).to_numpy())
        columns[name] = times.take(pa.array(np.arange(len(panel)), mask=np.asarray(panel.facts[name].is_null())))
    return {name: column.take(series) for name, column in columns.items()}


def _steps(panel: Panel, fact: str, otherwise: float) -> np.ndarray:
    if fact not in panel.facts:
        return np.full(len(panel), otherwise)
    return panel.facts[fact].cast(pa.float64(), safe=False).fill_null(otherwise).to_numpy()


def _own_share(panel: Panel, together: np.ndarray, length: int) -> np.ndarray:
    """S, over those of the newest steps that have values of its own. It is 0 unless a handover lies ahead."""
    series = np.flatnonzero(_steps(panel, HANDOVER, -np.inf) > panel.origin + 1)
    first = panel.origin[series] + 1 - length
    own = np.abs(panel.gather(panel.targets, series, first, length))
    whole = np.abs(panel.gather(together, series, first, length))
    is_known = ~np.isnan(own + whole)
    sums = np.where(is_known, whole, 0).sum(axis=1)
    by_target = np.where(is_known, own, 0).sum(axis=1) / np.where(sums > 0, sums, 1)
    shares = np.zeros(len(panel))
    shares[series] = by_target.sum(axis=1) / np.count_nonzero(sums, axis=1).clip(1)
    return shares.clip(max=1)
