"""Who is forecast by the champion, who falls back to seasonal naive, and who is skipped."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa

from nightcast.pipelines.calendar import DAY, WEEK, YEAR, Calendar
from nightcast.pipelines.config import Config
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.panel import Panel

OK, FALLBACK, SKIPPED = 0, 1, 2
STATUSES = ("ok", "fallback", "skipped")

TOO_FEW = "too few recent observations"
NO_FUTURE = "known-future values are missing over the horizon"
SILENT = "no recent observation"
NEVER = "no observation in the history read"
REASONS = {"": OK, TOO_FEW: FALLBACK, NO_FUTURE: FALLBACK, SILENT: SKIPPED, NEVER: SKIPPED}


class MostSkipped(InputError):
    """Most series would get no forecast."""


def silence_limit(config: Config, calendar: Calendar) -> int:
    """The steps without an observation after which a target is skipped."""
    step = calendar.duration
    patience = WEEK if step < DAY else 4 * WEEK if step < WEEK else YEAR / 2 if step < 4 * WEEK else YEAR
    return max(min(round(patience / step), 2016), 8, 2 * config.horizon)


def enough(config: Config, calendar: Calendar) -> int:
    """The observations within `silence_limit` that the champion needs."""
    return max(3, min(calendar.seasons[0], 8, silence_limit(config, calendar) // 2))


def triage(panel: Panel, config: Config, calendar: Calendar) -> tuple[np.ndarray, pa.Array]:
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


def require_most(skipped: Mapping[str, int], series: int, config: Config, calendar: Calendar, origin: int) -> None:
    """Refuse a night on which most series get no forecast. `skipped` counts those series by reason."""
    total = sum(skipped.values())
    if 2 * total <= series:
        return
    if skipped.get(NEVER, 0) > skipped.get(SILENT, 0):
        cause = f"they have no value of {', '.join(config.data.targets[:5])}. Check `data.targets`, or leave them out."
    else:
        cause = (
            f"they have no observation in the {silence_limit(config, calendar)} steps up to the origin, "
            f"{calendar.timestamp(origin)}. If the series end at different times, set `origin: per_series`. "
            "If no row means zero, set `data.absent: zero`. If data is late, wait for it or give an earlier --as-of."
        )
    raise MostSkipped(f"{total:,} of {series:,} series would be skipped: {cause}")
