"""Who is forecast by the champion, who falls back to seasonal naive, and who is skipped."""

import numpy as np
import pyarrow as pa

from ..core.calendar import DAY, WEEK, YEAR, Calendar
from ..core.panel import Panel
from .config import ForecastConfig

OK, FALLBACK, SKIPPED = 0, 1, 2
STATUSES = ("ok", "fallback", "skipped")

TOO_FEW = "too few recent observations"
NO_FUTURE = "known-future values are missing over the horizon"
SILENT = "no recent observation"
NEVER = "no observation in the history read"
REASONS = {"": OK, TOO_FEW: FALLBACK, NO_FUTURE: FALLBACK, SILENT: SKIPPED, NEVER: SKIPPED}


def silence_limit(config: ForecastConfig, calendar: Calendar) -> int:
    """The steps without an observation after which a target is skipped."""
    step = calendar.duration
    patience = WEEK if step < DAY else 4 * WEEK if step < WEEK else YEAR / 2 if step < 4 * WEEK else YEAR
    return max(min(round(patience / step), 2016), 8, 2 * config.horizon)


def enough(config: ForecastConfig, calendar: Calendar) -> int:
    """The observations within `silence_limit` that the champion needs."""
    return max(3, min(calendar.seasons[0], 8, silence_limit(config, calendar) // 2))


def triage(panel: Panel, config: ForecastConfig, calendar: Calendar) -> tuple[np.ndarray, pa.Array]:
    """S×C statuses and S·C reasons. Only recent steps decide a status, so cutting old history changes none."""
    ahead = panel.steps() - np.repeat(panel.origin, panel.lengths)
    seen = ~np.isnan(panel.targets) & (ahead <= 0)[:, None]
    recent = panel.sum_by_series(seen & (ahead > -silence_limit(config, calendar))[:, None])
    ever = panel.sum_by_series(seen) > 0
    if "observed" in panel.repairs:
        ever |= panel.repairs["observed"] > 0
    # A series whose rows were all cut away has gone silent.
    ever |= (panel.lengths == 0)[:, None] & (panel.start <= panel.origin)[:, None]

    reason = np.zeros(recent.shape, np.int8)
    code = list(REASONS).index
    if config.data.future:
        future = panel.covariates[:, len(config.data.past) :]
        known = ~np.isnan(future) & ((ahead > 0) & (ahead <= config.horizon))[:, None]
        reason[_lacks_future(panel.sum_by_series(known), config.horizon, calendar)] = code(NO_FUTURE)
    reason[recent < enough(config, calendar)] = code(TOO_FEW)
    reason[recent == 0] = code(SILENT)
    reason[~ever] = code(NEVER)
    status = np.array(list(REASONS.values()), np.int8)[reason]
    return status, pa.DictionaryArray.from_arrays(reason.ravel(), list(REASONS))


def _lacks_future(known: np.ndarray, horizon: int, calendar: Calendar) -> np.ndarray:
    holidays = -(-horizon // 10) if calendar.unit == "business day" and horizon > 1 else 0  # they have no row
    return known.min(axis=1) < horizon - holidays
