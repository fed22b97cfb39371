"""The decisions that need all rows: the calendar, the origin, which dates are strays and how many blocks to make."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..core.calendar import COUNT, SECOND, Calendar
from ..core.data_config import DataConfig, Scope
from ..core.errors import InputError
from ..core.limits import require_within
from ..readers.values.column_types import ColumnTypes
from ..readers.values.times import TimeStyle
from .frequency import CONVINCING, find_calendar, irregular
from .origin import Ending, find_ending
from .partial_bins import Coverage, find_coverage
from .row_summary import LATEST, RowSummary
from .strays import MOST_STRAYS, name_strays, without_strays
from .under_way import is_under_way

BLOCK_BYTES = 48 << 20
BLOCK_SERIES = 45_000
BUCKET_VALUES = 2_000_000  # a block is made no larger than this until there are MOST_BUCKETS of them
MOST_BUCKETS = 256
WORTH_A_TASK = 100_000  # rows
COARSER = "Bin to a longer `data.frequency` with `data.aggregate`, or leave out old history."


@dataclass(frozen=True)
class GridSpec:
    scope: Scope
    column_types: ColumnTypes
    calendar: Calendar
    origin: int
    early_series: int  # about so many have observations after it
    earliest: int  # instants of the first and last observations that are not strays
    latest: int
    history: int | None  # how many steps up to the origin are kept; None for all
    hides_future: bool  # --as-of was given
    is_cut: bool  # rows before `earliest` are old history, not strays
    blocks: int
    coverage: Coverage | None  # under `aggregate: sum`
    incomplete: list[int]  # steps whose values are masked in all series
    warnings: list[str]


def specify_grid(
    summary: RowSummary,
    column_types: ColumnTypes,
    scope: Scope,
    *,
    as_of: int | None = None,
    history: int | None = None,
    known: Calendar | None = None,
    is_cut: bool = False,
    cpus: int = 1,
) -> GridSpec:
    data, style = scope.data, column_types.time
    _require_observations(summary, scope, as_of, style)
    if scope.needs_local_days:
        style.require_local_days(f"`{scope.needs_local_days}`")
    observed = summary.observed.times
    start, stop = without_strays(summary)
    start = 0 if is_cut else start
    stop = stop if as_of is None else len(observed)
    times = observed[start:stop]
    calendar = _calendar(times, summary.blanks, style, data, known, is_cut=is_cut)

    earliest = int(times[0])
    latest = int(times[-1])
    ending = find_ending(summary, latest, calendar, scope) if as_of is None else Ending(step_until(as_of, calendar))
    origin = ending.origin
    history = history if known and known.same_grid(calendar) else None
    first = int(calendar.bins(times[:1])[0])
    blocks = _count_blocks(summary, calendar, scope, first, origin, history, cpus)

    warnings = []
    if strays := [name_strays(each, style) for each in (observed[:start], observed[stop:]) if len(each)]:
        warnings.append(
            f"Stray dates far from the rest are set aside: {', '.join(strays)}."
            + (" If the last is right, give it as --as-of." if stop < len(observed) else "")
        )
    if ending.early_series:
        warnings.append(
            f"Most series end at {calendar.label(origin)}, so that is the origin. The later values of "
            f"{ending.early_series:,} series, up to {style.show(latest)}, are set aside. To use them, give --as-of."
        )
    elif as_of is None and len(times) > 4 and np.diff(times[-2:])[0] > max(30 * calendar.duration, np.ptp(times) / 50):
        last, before = map(style.show, times[:-3:-1])
        warnings.append(f"The origin, {last}, follows a gap since {before}. If it is a mistake, give --as-of.")
    readings = summary.readings.times
    readings = readings[(readings > earliest - calendar.duration) & (readings <= latest)]
    if ending.early_series:
        readings = readings[calendar.bins(readings) <= origin]
    coverage = find_coverage(earliest, readings, calendar) if data.aggregate == "sum" and len(readings) else None
    incomplete = coverage.steps if coverage else []
    warnings += [
        f"The readings cover only part of the bin {calendar.label(step)}, so its sum is treated as missing."
        for step in incomplete
        if not history or step > origin - history
    ]
    has_amounts = scope.masks_under_way and data.aggregate in (None, "sum")
    if has_amounts and not coverage and is_under_way(origin, summary.observed, calendar, as_of):
        incomplete = [origin]
        warnings.append(
            f"The period {calendar.label(origin)} has not ended, so its values are treated as missing. "
            "If they are final, as a count on its first day is, set `adjustments.last_step: false`."
        )
    return GridSpec(
        scope=scope,
        column_types=column_types,
        calendar=calendar,
        origin=origin,
        early_series=ending.early_series,
        earliest=earliest,
        latest=latest,
        history=history,
        hides_future=as_of is not None,
        is_cut=is_cut,
        blocks=blocks,
        coverage=coverage,
        incomplete=incomplete,
        warnings=warnings,
    )


def step_until(instant: int, calendar: Calendar) -> int:
    """The last step whose time is not after the instant."""
    step = calendar.bins(np.array([instant]))
    return int(step[0] - (calendar.instants(step)[0] > instant))


def count_buckets(rows: int, data: DataConfig, cpus: int) -> int:
    """How many buckets the shuffle first divides so many rows into: the same number for each CPU that is used."""
    used = int(np.clip(rows // WORTH_A_TASK, 1, cpus))
    return min(math.ceil(max(rows, 1) * len(data.values) / BUCKET_VALUES / used) * used, MOST_BUCKETS)


def _calendar(
    times: np.ndarray, blanks: np.ndarray, style: TimeStyle, data: DataConfig, known: Calendar | None, *, is_cut: bool
) -> Calendar:
    """The calendar of the observed `times`, which gives times back in the input's own `style`."""
    evidence = times[-(LATEST - MOST_STRAYS) :]
    if len(times) < CONVINCING and not is_cut:  # rows with empty targets show the calendar too
        between = (blanks > times[0]) & (blanks < times[-1])
        evidence = np.union1d(times, blanks[between | (len(times) == 1)])
    is_count = style.spelling == COUNT
    known = known if known and known.has_dates != is_count else None
    calendar = _counting(evidence, known) if is_count else find_calendar(evidence, style.zone, data, known)
    spelling = None if data.aggregate and calendar.unit == "microsecond" else style.spelling
    storage = style.storage if spelling == style.spelling else "timestamp[us]"
    if storage.startswith("date") and calendar.unit == "microsecond":
        raise InputError(f"Column `{data.time[0]}` holds dates only. Set `data.frequency` to D or longer.")
    return replace(calendar, storage=storage, spelling=spelling)


def _counting(times: np.ndarray, known: Calendar | None) -> Calendar:
    """The calendar of times that are just 1, 2, 3."""
    if known and known.holds(times).all():
        return known
    every = int(np.gcd.reduce(np.diff(times), initial=0)) or SECOND
    return Calendar("microsecond", every, int(times[0] % every))


def _require_observations(summary: RowSummary, scope: Scope, as_of: int | None, style: TimeStyle) -> None:
    data = scope.data
    if len(summary.observed.times):
        return
    if as_of is not None:
        raise InputError(f"Nothing was observed up to --as-of {style.show(as_of)}. Give a later time.")
    if not summary.timed:
        keys = ", ".join(f"`{name}`" for name in (*data.id, *data.time))
        raise InputError(f"There are no rows with a usable {keys}. Check `data.time`, `data.id` and the data.")
    raise InputError(f"No row has a value of {', '.join(data.targets[:5])}. Check `data.targets` and `data.missing`.")


def _count_blocks(
    summary: RowSummary, calendar: Calendar, scope: Scope, first: int, origin: int, history: int | None, cpus: int
) -> int:
    """Also refuses a grid that is too large, judging by the sampled series."""
    data, spans = scope.data, summary.spans.drop_null()
    starts, ends = (np.clip(calendar.bins(spans[end].to_numpy()), first, origin) for end in ("first", "last"))
    if data.absent == "zero" and not scope.per_series:
        ends = np.full_like(ends, origin)
    lengths = np.minimum(ends - starts + 1, history or np.inf)
    steps = lengths.sum() * summary.series / len(summary.spans)
    extent = f"The times run from {calendar.label(first)} to {calendar.label(origin)}."
    if calendar.has_dates and not data.frequency and data.absent != "zero" and steps > max(50 * summary.rows, 1e6):
        raise InputError(f"{irregular(calendar.duration * steps / summary.rows, calendar.zone)} {extent}")
    columns = len(data.values) - len(data.static)
    cells = (steps + summary.series * scope.ahead * bool(data.known_ahead)) * columns
    require_within("steps of history", lengths.max(initial=0), f"{extent} {COARSER}")
    require_within("grid cells", cells, f"{extent} {COARSER}")
    size = 8 * max(cells, summary.rows * columns) + 64 * summary.series * len(data.targets)
    blocks = max(size / BLOCK_BYTES, summary.series / BLOCK_SERIES, count_buckets(summary.rows, data, cpus))
    return math.ceil(max(1, min(blocks, summary.series)))
