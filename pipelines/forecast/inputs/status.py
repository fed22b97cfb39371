"""Who is forecast by the champion, who falls back to a simpler forecast, and who is skipped."""

import numpy as np
import pyarrow as pa

from ...core.calendar import DAY, Calendar
from ...core.panel import Panel
from .clock import clock_cycles, to_local
from .config import ForecastConfig
from .plans import lacking
from .selling import START, has_ended, selling_shares, selling_time, with_inherited

OK, FALLBACK, SKIPPED = 0, 1, 2
STATUSES = ("ok", "fallback", "skipped")

TOO_FEW = "too few recent observations"
NEW = "new, with no observation yet"
RETURNING = "back after a long silence"
NO_FUTURE = "known-future values are missing over the horizon"
SHORT_PLAN = "known-future values are missing for some steps"
SILENT = "no recent observation"
NEVER = "no observation in the history read"
NOT_STARTED = "not on sale yet"
ENDED = "ended as planned"
LONG_ENDED = "ended as planned, long ago"
REASONS = {
    "": OK,
    NOT_STARTED: OK,
    ENDED: OK,
    TOO_FEW: FALLBACK,
    NEW: FALLBACK,
    RETURNING: FALLBACK,
    NO_FUTURE: FALLBACK,
    SHORT_PLAN: FALLBACK,
    SILENT: SKIPPED,
    NEVER: SKIPPED,
    LONG_ENDED: SKIPPED,
}
FROM_PEERS = (TOO_FEW, NEW, RETURNING)
UNPLANNED = (NO_FUTURE, SHORT_PLAN)  # the members forecast these, with usual values in place of the missing ones


def enough(config: ForecastConfig, calendar: Calendar) -> int:
    """The observations within `silence_limit` that the champion needs."""
    return max(3, min(calendar.seasons[0], 8, config.scope.silence_limit(calendar) // 2))


def triage(
    panel: Panel, config: ForecastConfig, calendar: Calendar, *, has_peers: bool = True
) -> tuple[np.ndarray, pa.Array]:
    """S×C statuses and S·C reasons. Only peers can forecast a series that has no recent value."""
    panel = with_inherited(panel, calendar.seasons[0])
    since = panel.origin - config.scope.silence_limit(calendar) + 1
    first, last = selling_time(panel)
    seen = ~np.isnan(panel.targets)
    recent = panel.count(seen, since, panel.origin)
    ever = panel.count(seen, panel.start, panel.origin) > 0
    if "observed" in panel.repairs:
        ever |= panel.repairs["observed"] > 0
    # A series whose rows were all cut away has gone silent.
    ever |= (panel.lengths == 0)[:, None] & (panel.start <= panel.origin)[:, None]

    reason = np.zeros(recent.shape, np.int8)
    code = list(REASONS).index
    planned = np.zeros(len(panel), bool)
    if config.data.future:
        missing = _unplanned_steps(panel, config, calendar)
        planned = 2 * missing <= np.count_nonzero(selling_shares(panel, config.horizon), axis=1)
        reason[missing > 0] = code(SHORT_PLAN)
        reason[~planned] = code(NO_FUTURE)
    reason[recent < enough(config, calendar)] = code(TOO_FEW)
    reason[recent == 0] = code(SILENT)
    reason[~ever] = code(NEVER)
    if has_peers:  # rows for the horizon say that a series is expected to run, and so does a fresh start
        expected = (planned | (first >= since)) & (recent == 0).all(axis=1)
        reason[expected[:, None] & ever] = code(RETURNING)
        reason[expected & ~ever.any(axis=1)] = code(NEW)
    if START in panel.facts:
        reason[~selling_shares(panel, config.horizon).any(axis=1)] = code(NOT_STARTED)
        reason[has_ended(panel)] = code(ENDED)
        reason[last < since] = code(LONG_ENDED)
    status = np.array(list(REASONS.values()), np.int8)[reason]
    return status, pa.DictionaryArray.from_arrays(reason.ravel(), list(REASONS))


def _unplanned_steps(panel: Panel, config: ForecastConfig, calendar: Calendar) -> np.ndarray:
    """S counts of the horizon's steps that should have known-future values, and lack some."""
    horizon = config.horizon
    is_missing = lacking(panel, len(config.data.past), horizon).any(axis=2)
    if is_missing.any():
        is_missing &= ~never_open(panel, calendar, horizon) & (selling_shares(panel, horizon) > 0)
    count = is_missing.sum(axis=1)
    holidays = -(-horizon // 10) if calendar.unit == "business day" and horizon > 1 else 0  # they have no row
    return np.where(count > holidays, count, 0)


CYCLES = 6  # how many weeks, and how many days, are looked at
MOST_CHANCE = 0.01  # that rows lost at random would look like a closed hour


def opening_history(calendar: Calendar) -> int:
    return CYCLES * max(clock_cycles(calendar), default=0)


def never_open(panel: Panel, calendar: Calendar, horizon: int) -> np.ndarray:
    """S×H: whether each step of the horizon falls at an hour or on a weekday for which the series has no rows."""
    shut = np.zeros((len(panel), horizon), bool)
    span = np.minimum(panel.origin - panel.start + 1, opening_history(calendar))
    recent = panel.count(panel.present, panel.origin - opening_history(calendar) + 1, panel.origin)
    gappy = np.flatnonzero(recent < 0.9 * span)
    if not len(gappy):
        return shut
    origins = panel.origin[gappy]
    flags = panel.present.astype(np.float32)[:, None]
    ahead = to_local(calendar, origins[:, None] + np.arange(1, horizon + 1))
    for cycle in clock_cycles(calendar):
        steps = origins[:, None] + np.arange(1 - CYCLES * cycle, 1)
        has_row = panel.gather(flags, gappy, steps[:, 0], CYCLES * cycle)[..., 0] == 1
        slot = np.arange(len(gappy))[:, None] * cycle + to_local(calendar, steps) % cycle
        rows, chances = (
            np.bincount(slot.ravel(), each.ravel(), len(gappy) * cycle).reshape(-1, cycle)
            for each in (has_row, steps >= panel.start[gappy, None])
        )
        is_open = rows > 0
        lost = 1 - rows.sum(axis=1) / ((chances * is_open).sum(axis=1) + 1)
        chance = lost[:, None] ** chances
        # One empty hour could be chance, so all of a series' empty hours are judged together.
        closed = ~is_open & (chances >= 2) & (np.where(is_open, 1, chance).prod(axis=1) * cycle < MOST_CHANCE)[:, None]
        closed &= (lost < 0.35)[:, None] & ((~is_open).sum(axis=1) > 3 * (chance * is_open).sum(axis=1))[:, None]
        # A meter that is read every other hour has not closed in between.
        openings = (is_open & ~np.roll(is_open, 1, axis=1)).sum(axis=1)
        closed &= (openings <= 2 * cycle * calendar.duration / DAY)[:, None]
        shut[gappy] |= np.take_along_axis(closed, ahead % cycle, axis=1)
    return shut
