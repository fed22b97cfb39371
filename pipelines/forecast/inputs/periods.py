"""Calendar weeks, months and quarters: which steps each holds, and the part of one that has already happened."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ....models.gaps import in_cycles, mean_observed
from ...core.calendar import DAY, WEEK, Calendar
from ...core.errors import InputError
from ...core.panel import Panel
from ...core.words import span
from .clock import dates_of
from .selling import is_on_sale

WORDS = {"W": "week", "M": "month", "Q": "quarter"}
MOST_DAYS = {"W": 7, "M": 31, "Q": 92}
CYCLES = 4  # weeks, or years of monthly data, before a period's start from which its missing values are estimated


@dataclass(frozen=True)
class Period:
    """One calendar period that the horizon after some origin reaches into."""

    kind: str
    start: np.datetime64  # its first day
    steps: slice  # of the horizon, from 0
    elapsed: int  # how many of its steps lie at or before the origin
    ends: bool  # within the horizon


def check_periods(kinds: Sequence[str], calendar: Calendar) -> None:
    """Refuse a period that is not made of whole steps."""
    if kinds and not calendar.has_dates:
        raise InputError("The times are a count, so they have no weeks or months. Remove `periods`.")
    is_daily_or_finer = DAY % calendar.every == 0 if calendar.unit == "microsecond" else calendar.every == 1
    for kind in kinds:
        fits = is_daily_or_finer and (calendar.unit != "month" or kind == "Q")
        if not fits:
            raise InputError(
                f"`periods` has {kind}, but a {WORDS[kind]} is not made of several whole steps of "
                f"{span(calendar, 1).removeprefix('1 step of ')}. Remove it, or forecast finer data."
            )


def most_steps(kind: str, calendar: Calendar) -> int:
    spare_days = 3  # for a weekend's business days, and for a change of the clocks
    return int(np.ceil((MOST_DAYS[kind] + spare_days) * DAY / calendar.duration))


def periods_history(kinds: Sequence[str], calendar: Calendar) -> int:
    """How many steps up to the origin their elapsed parts read."""
    return max((most_steps(kind, calendar) + CYCLES * _cycle(calendar) for kind in kinds), default=0)


def periods_after(origin: int, horizon: int, kind: str, calendar: Calendar) -> list[Period]:
    """Those of one kind that hold a step of the horizon, in order."""
    before = most_steps(kind, calendar)
    starts = _starts(dates_of(calendar, origin + np.arange(1 - before, horizon + 2)), kind)
    past = starts[:before]
    ahead = starts[before:-1]
    distinct, firsts, counts = np.unique(ahead, return_index=True, return_counts=True)
    return [
        Period(kind, start, slice(first, first + count), int((past == start).sum()), bool(start != starts[-1]))
        for start, first, count in zip(distinct, firsts.tolist(), counts.tolist(), strict=True)
    ]


def elapsed_part(panel: Panel, series: np.ndarray, steps: int, calendar: Calendar) -> tuple[np.ndarray, np.ndarray]:
    """The newest `steps` of some series as B×steps×C values: those observed, and estimates of those that are missing.

    Each has 0 where the other has a value. An estimate is the series' mean at that place in the week, or in the
    year for monthly data. So an hour that never has a value counts as 0, as does the time before a series began.
    """
    cycle = _cycle(calendar)
    length = steps + CYCLES * cycle
    values = panel.gather(panel.targets, series, panel.origin[series] + 1 - length, length)
    elapsed = values[:, length - steps :]
    at = panel.origin[series, None] + np.arange(1 - steps, 1)
    is_missing = np.isnan(elapsed) & ((at >= panel.start[series, None]) & is_on_sale(panel, series, at))[..., None]
    estimates = np.zeros(elapsed.shape)
    rows, targets = np.nonzero(is_missing.any(axis=1))
    if len(rows):
        own = values[rows, :, targets]
        usual = mean_observed(in_cycles(own, cycle))
        if calendar.unit == "month":  # a month with no value yet tells of a young series, not of a closure
            usual = np.where(np.isnan(usual), mean_observed(own)[:, None], usual)
        usual = np.nan_to_num(usual)
        estimates[rows, :, targets] = usual[:, np.arange(-steps, 0) % cycle] * is_missing[rows, :, targets]
    return np.nan_to_num(elapsed), estimates


def _cycle(calendar: Calendar) -> int:
    return 12 if calendar.unit == "month" else round(WEEK / calendar.duration)


def _starts(dates: np.ndarray, kind: str) -> np.ndarray:
    """The first day of each date's period. Weeks start on Monday, and quarters in January."""
    if kind == "W":
        return np.busday_offset(dates, 0, roll="backward", weekmask="Mon")
    months = dates.astype("M8[M]")
    if kind == "Q":
        months = months - months.astype(np.int64) % 3
    return months.astype("M8[D]")
