"""Finding the calendar that a set of times lies on, or checking the one that the config states."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..core.calendar import ALL_DAYS, BUSINESS_DAYS, DAY, HOUR, Calendar, Unit, show, to_wall, unit_numbers
from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.frequency import Frequency, parse_frequency

ROUND_FREQUENCIES = ("s", "10s", "min", "5min", "10min", "15min", "30min", "h", "6h", "D", "W", "M", "Q", "Y")
AGGREGATE = "`data.aggregate` (mean, sum, min, max or last)"
CONVINCING = 8  # distinct times that it takes to contradict a frequency that they all lie on


def find_calendar(times: np.ndarray, zone: str | None, data: DataConfig, known: Calendar | None) -> Calendar:
    """The calendar of sorted, distinct instants. The champion's is preferred if it is `known` and they fit it."""
    stated = parse_frequency(data.frequency) if data.frequency else None
    if stated is None or (stated.unit == "month" and data.aggregate in (None, "sum")):
        _refuse_retail_periods(times, zone)
    if known and known.zone == zone and (stated is None or _agrees(known, stated)):
        adjacent = len(times) < CONVINCING or data.absent == "zero" or _adjacency(known, times) > 0
        if data.aggregate or (known.holds(times).all() and adjacent):
            return known
    if stated is None:
        return infer_calendar(times, zone)
    calendar = _fit(stated, times, zone)
    fits = calendar.holds(times).all()
    if data.aggregate:
        return calendar if fits else _bins(stated, times, zone)
    if fits and (len(times) < CONVINCING or data.absent == "zero" or _adjacency(calendar, times) > 0):
        return calendar
    found = _infer(times, zone)
    if found is None or not found.holds(times).all():
        if fits:
            return calendar
        raise off_grid(calendar, int(times[~calendar.holds(times)][-1]))
    if found == calendar:
        return calendar
    binning = "" if fits else f", or add {AGGREGATE} to bin to {data.frequency}"
    raise InputError(
        f"`data.frequency` is {data.frequency}, but the times are on the grid {found.frequency}. "
        f"Set `data.frequency: {found.frequency}`{binning}."
    )


def infer_calendar(times: np.ndarray, zone: str | None) -> Calendar:
    if len(times) < 2:
        raise InputError(
            f"Every observation is at {show(times[0], zone)}, and one time shows no frequency. "
            "Give more history, or set `data.frequency`."
        )
    calendar = _infer(times, zone)
    if calendar is None:
        raise irregular(float(np.median(np.diff(times))), zone)
    if not calendar.holds(times).all():
        raise off_grid(calendar, int(times[~calendar.holds(times)][-1]))
    return calendar


def _refuse_retail_periods(times: np.ndarray, zone: str | None) -> None:
    """Binned to months, two such periods would now and then be added up, and a month left empty."""
    gaps = np.diff(to_wall(times, zone)) / DAY
    is_retail = len(gaps) >= 3 and np.isin(gaps, (28, 35, 42)).mean() > 0.9 and {28, 35} <= set(gaps)
    if is_retail and not _fit(Frequency("month", 1), times, zone).holds(times).all():
        raise InputError(
            "The times are 4 or 5 weeks apart, as in a 4-4-5 retail calendar, and only your calendar can tell when the "
            "next periods start. Give weekly rows, or number the periods 1, 2, 3 and set `data.time` to that column."
        )


def off_grid(calendar: Calendar, instant: int) -> InputError:
    return InputError(
        f"The time {show(instant, calendar.zone)} is off the grid {calendar.frequency}. To bin such readings, set "
        f"`data.frequency: {calendar.frequency}` and {AGGREGATE}." + _zone_hint(calendar.duration, calendar.zone)
    )


def irregular(spacing: float, zone: str | None) -> InputError:
    return InputError(
        f"The times are on no regular grid. To bin them, set `data.frequency` ({nearest_frequency(spacing)} is near "
        f"their spacing) and {AGGREGATE}.{_zone_hint(spacing, zone)}"
    )


def _zone_hint(spacing: float, zone: str | None) -> str:
    daily_in_utc = zone in ("UTC", "+00:00", "Etc/UTC") and spacing > DAY / 2
    return " If these are local days stored in UTC, set `data.timezone` instead." if daily_in_utc else ""


def nearest_frequency(spacing: float) -> str:
    stated = {name: parse_frequency(name) for name in ROUND_FREQUENCIES}
    return min(stated, key=lambda name: abs(np.log(Calendar(stated[name].unit, stated[name].every).duration / spacing)))


def _infer(times: np.ndarray, zone: str | None) -> Calendar | None:
    """The coarsest calendar that holds all the times, or so nearly all that the rest must be faults."""
    for frequency in _candidates(times, zone):
        calendar = _fit(frequency, times, zone)
        share = calendar.holds(times).mean()
        if calendar.unit == "business day":  # a Saturday now and then makes it daily, and so does a single week
            if share == 1 and np.ptp((to_wall(times, zone) // DAY + 3) // 7) > 0 and _adjacency(calendar, times) > 0.5:
                return calendar
        elif share >= 0.9 and (_adjacency(calendar, times) >= 0.1 or calendar.every in (1, 7, HOUR)):
            return calendar if calendar.duration > 1 else None
    return None


def _candidates(times: np.ndarray, zone: str | None) -> Iterator[Frequency]:
    wall, typical = to_wall(times, zone), np.median(np.diff(times))
    coarse: list[tuple[Unit, int]] = [("month", 27 * DAY), ("day", DAY - HOUR)]
    for unit, shortest in coarse:
        gaps = np.diff(unit_numbers(wall, unit))
        if typical >= shortest and gaps.any():
            for every in (_mode(gaps[gaps > 0]), int(np.gcd.reduce(gaps))):
                if unit == "day" and every == 1:
                    yield Frequency("business day", 1)
                yield Frequency(unit, every)
    gaps = np.diff(times)
    yield Frequency("microsecond", _mode(gaps))
    yield Frequency("microsecond", int(np.gcd.reduce(gaps)))


def _fit(frequency: Frequency, times: np.ndarray, zone: str | None) -> Calendar:
    """The calendar of this frequency that holds most of the times."""
    unit, every = frequency.unit, frequency.every
    if unit == "microsecond":
        return Calendar(unit, every, _mode(times % every), zone=zone)
    wall = to_wall(times, zone)
    shift = _mode(unit_numbers(wall, unit) % every)
    if frequency.shift is not None and shift % frequency.period != frequency.shift:
        shift = frequency.shift
    calendar = Calendar(unit, every, shift, _mode(wall % DAY), zone=zone)
    if unit != "month":
        return calendar
    dates = (wall // DAY).astype("M8[D]")
    days = (dates - dates.astype("M8[M]")).astype(np.int64) + 1
    weekday = "".join(str(int(day == _mode((wall // DAY + 3) % 7))) for day in range(7))
    anchors = [
        *[(day, ALL_DAYS) for day in (-1, _mode(days), int(days.max()))],
        *[(day, BUSINESS_DAYS) for day in (1, -1)],
        *[(day, weekday) for day in (1, 2, 3, 4, -1)],
    ]
    options = [replace(calendar, day=d, weekdays=w) for d, w in ([frequency.anchor] if frequency.anchor else anchors)]
    return max(options, key=lambda option: option.holds(times).sum())


def _bins(frequency: Frequency, times: np.ndarray, zone: str | None) -> Calendar:
    """A calendar to bin into. Its anchor is not taken from the data, so that every night has the same."""
    unit, every = frequency.unit, frequency.every
    if unit == "microsecond":
        winter = np.array([np.datetime64("2020-01-01", "us").astype(np.int64)])
        shift = int((winter - to_wall(winter, zone))[0] % every)
        # Readings that scatter closely on both sides of the grid are jitter, and belong to the nearest step.
        position = (times - shift) % every / every
        jitter = ((position < 0.2) | (position > 0.8)).all() and 0 < (position > 0.8).mean() < 0.9
        return Calendar(unit, every, shift, zone=zone, slack=every // 2 if jitter and len(times) >= CONVINCING else 0)
    day, weekdays = frequency.anchor or (1, ALL_DAYS)
    usual = 4 if frequency.period == 7 else frequency.period - 1 if day < 0 else 0  # Monday; December; January
    shift = usual if frequency.shift is None else frequency.shift
    return Calendar(unit, every, shift, day=day, weekdays=weekdays, zone=zone)


def _agrees(calendar: Calendar, stated: Frequency) -> bool:
    return (
        (calendar.unit, calendar.every) == (stated.unit, stated.every)
        and stated.shift in (None, calendar.shift % stated.period)
        and stated.anchor in (None, (calendar.day, calendar.weekdays))
    )


def _adjacency(calendar: Calendar, times: np.ndarray) -> float:
    """The share of the times that are one step after the one before."""
    return float(np.mean(np.diff(calendar.bins(times)) == 1))


def _mode(values: np.ndarray) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])
