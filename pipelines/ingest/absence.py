"""What an absent row means: that nothing was sold, that nothing is known, or that the row has yet to arrive."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..core.calendar import WEEK, Calendar
from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.panel import Panel, ranges
from .cycles import opening_cycle, places_in_cycle
from .survey import series_name

SHUT = 1 / 8  # an hour or weekday with at most this share of the usual rows is no opening time

LATE_FOR = 4 * WEEK  # a series that is silent for longer has stopped selling
LATE_STEPS = 2  # that are allowed whatever their length
LATE_COUNTS = 8  # steps, if the times are a count
CYCLES = 8  # that show how steady a series is
LEAST_WINDOW = 56  # steps
LEAST_ROWS = 7
MOST_MISSED = 0.2  # of its opening times, by a steady series
MOST_CHANCE = 0.05  # that it would miss so many in a row

# The share of its opening times, and the number of stretches, for which a series is often absent.
UNITS_SHARE = 0.1  # of its steps must a series of units or packs lack, for its zeros to look left out
UNITS_STRETCHES = 3
LARGE_SHARE = 0.25  # of larger counts, which are seldom zero by chance
LARGE_STRETCHES = 6  # separate stretches that such larger counts must lack
MANY = 0.05  # absent rows of large counts, for each row of the panel. Fewer are closures and outages
ERRATIC = 0.4  # the mean change from row to row, as a share of the mean. A measurement goes on from where it was
MOSTLY_POSITIVE = 0.9  # the sum of an amount, over that of its sizes. The rest is refunds
RARE_ZEROS = 0.01  # for each absent row. A return may cancel a sale


class UnclearAbsence(InputError):
    """The config must say whether an absent row is a zero."""

    def __init__(self, message: str, *, suggests_zero: bool = False) -> None:
        super().__init__(message)
        self.suggests_zero = suggests_zero


def is_recent(silence: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Whether rows that have been awaited for so many steps may still come."""
    patience = LATE_FOR / calendar.duration if calendar.has_dates else LATE_COUNTS
    return (silence < patience) | (silence <= LATE_STEPS)


def awaited_rows(panel: Panel, last_row: np.ndarray, calendar: Calendar) -> np.ndarray:
    """The panel's rows that follow the `last_row` of a steady series whose silence is too long to be chance."""
    silence = panel.origin - last_row
    silent = np.flatnonzero((silence > 0) & (last_row >= panel.start) & is_recent(silence, calendar))
    if not len(silent):
        return np.zeros(0, np.int64)
    longest = int(panel.lengths[silent].max())
    cycle = opening_cycle(calendar, longest / 3)
    window = cycle * min(max(CYCLES, LEAST_WINDOW // cycle), longest // cycle + 1)
    history = panel.gather(panel.present.astype(np.float32)[:, None], silent, last_row[silent] + 1 - window, window)
    history = history.reshape(len(silent), -1, cycle)  # the first place in the cycle is that of the first silent step
    rows = (history == 1).sum(axis=1)
    chances = (~np.isnan(history)).sum(axis=1)
    is_open = (rows > SHUT * chances) | (chances < 3)
    missed = (((chances - rows) * is_open).sum(axis=1) + 0.5) / ((chances * is_open).sum(axis=1) + 1)
    due = ((silence[silent, None] - np.arange(cycle) + cycle - 1) // cycle * is_open).sum(axis=1)
    late = silent[(rows.sum(axis=1) >= LEAST_ROWS) & (missed < MOST_MISSED) & (missed**due < MOST_CHANCE)]
    return ranges(panel.offsets[late] + last_row[late] + 1 - panel.start[late], silence[late])


@dataclass(frozen=True)
class Absences:
    """For each target of a block: the evidence that its zeros were left out, as a GROUP BY leaves them out."""

    rows: int
    zeros: np.ndarray
    absent: np.ndarray  # rows, in the series that hold counts and are often absent
    of_units: np.ndarray  # those in series whose least amount is one unit
    examples: list[str]  # one such series, if there is any


def count_absences(panel: Panel, data: DataConfig, calendar: Calendar) -> Absences | None:
    """None if the config says what an absent row means."""
    if data.absent or data.aggregate not in (None, "sum"):
        return None
    steps = np.minimum(panel.origin - panel.start + 1, panel.lengths)
    rows = panel.count(panel.present, panel.start, panel.origin)
    gappy = np.flatnonzero(rows < (1 - UNITS_SHARE) * steps)
    is_zero = panel.targets == 0
    if len(gappy):  # a series that states its zeros needs no closer look
        gappy = gappy[(panel.sum_by_series(is_zero)[gappy] <= RARE_ZEROS * (steps - rows)[gappy, None]).any(axis=1)]
    return _judged(panel.take(gappy), int(rows.sum()), np.count_nonzero(is_zero, axis=0), data, calendar)


def _judged(gappy: Panel, rows: int, zeros: np.ndarray, data: DataConfig, calendar: Calendar) -> Absences:
    absent, share, stretches = _absent_when_open(gappy, calendar)
    often = np.flatnonzero((share >= UNITS_SHARE) & (stretches >= UNITS_STRETCHES))
    is_very_often = ((share >= LARGE_SHARE) & (stretches >= LARGE_STRETCHES))[often, None]
    suspects = gappy.take(often)
    is_whole, is_units = _kinds_of_count(suspects)
    is_amount = is_whole.all(axis=1, keepdims=True) | data.sums_rows | _is_erratic(suspects)
    is_unclear = is_units | (is_very_often & is_amount)
    examples = [series_name(gappy, often[column.argmax()]) if column.any() else "" for column in is_unclear.T]
    return Absences(rows, zeros, absent[often] @ is_unclear, absent[often] @ is_units, examples)


def require_clear_absences(blocks: Sequence[Absences], data: DataConfig) -> None:
    rows = sum(block.rows for block in blocks)
    for index, target in enumerate(data.targets):
        absent = sum(block.absent[index] for block in blocks)
        of_units = sum(block.of_units[index] for block in blocks)
        zeros = sum(block.zeros[index] for block in blocks)
        if zeros >= RARE_ZEROS * absent or (not of_units and absent < MANY * rows):
            continue
        example = max(block.examples[index] for block in blocks)
        raise UnclearAbsence(
            f"`{target}` is hardly ever 0, and many steps have no row, as in {example}. If those steps had no sale "
            "or event, set `data.absent: zero`. If their values are unknown, set `data.absent: missing`.",
            suggests_zero=2 * of_units > absent,
        )


def _absent_when_open(panel: Panel, calendar: Calendar) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each series' absent rows at the hours and weekdays that it has rows for; their share; and their stretches."""
    cycle = opening_cycle(calendar, panel.lengths.max(initial=0) / 2)
    steps = panel.steps()
    series = np.repeat(np.arange(len(panel)), panel.lengths)
    places = series * cycle + places_in_cycle(steps, cycle, calendar)
    rows = np.bincount(places, panel.present, len(panel) * cycle).reshape(len(panel), cycle)
    is_open = (rows > SHUT * rows.max(axis=1, keepdims=True)).ravel()[places] & (steps <= panel.origin[series])
    series = series[is_open]
    is_absent = ~panel.present[is_open]
    absent = np.bincount(series[is_absent], minlength=len(panel))
    stretches = np.bincount(series[1:][is_absent[1:] & ~is_absent[:-1]], minlength=len(panel))
    return absent, absent / np.bincount(series, minlength=len(panel)).clip(1), stretches


def _kinds_of_count(panel: Panel) -> tuple[np.ndarray, np.ndarray]:
    """S×C each: whether the values are whole; and multiples of the least, as units, packs or their takings are."""
    if not len(panel):
        return np.zeros_like(panel.was_negative), np.zeros_like(panel.was_negative)
    sizes = np.where(panel.targets == 0, np.nan, np.abs(panel.targets))
    least = np.fmin.reduceat(sizes, panel.offsets[:-1])
    most = np.fmax.reduceat(panel.targets, panel.offsets[:-1])
    multiples = sizes / np.repeat(least, panel.lengths, axis=0)
    is_whole = (panel.sum_by_series(np.abs(sizes - sizes.round()) > 0) == 0) & (most > 0)
    is_multiple = panel.sum_by_series(np.abs(multiples - multiples.round()) > 1e-4) == 0
    return is_whole, is_multiple & ((most > least) | (most == 1))


def _is_erratic(panel: Panel) -> np.ndarray:
    """S×C: whether the values are positive and each is unlike the one before, as the takings of a few sales are."""
    is_erratic = np.zeros_like(panel.was_negative)
    series = np.repeat(np.arange(len(panel)), panel.lengths)
    for target, column in enumerate(panel.targets.T):
        values = column[~np.isnan(column)]
        owner = series[~np.isnan(column)]
        changes = np.abs(np.diff(values)) * (np.diff(owner) == 0)
        total = np.bincount(owner, values, len(panel))
        is_positive = total > MOSTLY_POSITIVE * np.bincount(owner, np.abs(values), len(panel))
        is_erratic[:, target] = is_positive & (np.bincount(owner[1:], changes, len(panel)) > ERRATIC * total)
    return is_erratic
