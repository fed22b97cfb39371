"""History cleaned with hindsight: what came back is masked, what stayed is the new level, and what recurs is kept.

A series is read in windows of a fixed length, counted back from its origin, and each is judged by its own values. So
a night that reads only the newest windows finds in them what a night that reads everything does.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from ...core.panel import Panel
from ..inputs.cleaning_rules import CleaningRules
from ..inputs.config import Adjustments
from .patterns import LEAST_OFFSET, Scale, idle_slots, own_cycles, repeated, season_profile, week_profile
from .rises import Rise, measure_rises, without_peaks
from .segments import may_have_breaks, segment
from .stretches import Stretch, judge, shared_steps

CELLS_AT_ONCE = 120_000  # few enough for the cache
LEAST_VALUES = 10
STEADY = 1 / 3  # of a level: what is less does not belong to it
DEEP_DIP = -1.0  # on the scale
LONGEST_CYCLE = 0.8  # of a year. The year's own peaks keep their dates, and are effects


@dataclass
class Cleaned:
    """What was done to a panel's targets."""

    masked: np.ndarray  # N×C: the value was replaced by an ordinary one
    factors: np.ndarray | None = None  # S×H×C: with `amounts`, puts back what recurs. None if nothing was taken out
    amounts: np.ndarray | None = None
    shifts: dict[tuple[int, int], int] = field(default_factory=dict)  # by series and target: the new level's first step
    unsettled: dict[tuple[int, int], tuple[float, float]] = field(default_factory=dict)  # young shifts: factor, amount
    rises: list[Rise] = field(default_factory=list)  # in each series' newest window


@dataclass(frozen=True)
class Windows:
    """Some windows after cleaning."""

    values: np.ndarray
    masked: np.ndarray
    brief: np.ndarray  # masked, in a stretch that is shorter than a season of days or less
    factors: np.ndarray  # that were divided out; these go on over the horizon
    amounts: np.ndarray
    shifts: dict[int, tuple[int, float, float]]  # by row: the first column of the new level, a factor and an amount
    rises: dict[int, list[Rise]]  # by row


def steps_needed(rules: CleaningRules, context: int) -> int:
    """How many steps decide what the newest `context` steps hold after cleaning."""
    return math.ceil(context / rules.window) * rules.window


def clean(
    panel: Panel, weight: np.ndarray, rules: CleaningRules, asked: Adjustments, horizon: int, moves: np.ndarray
) -> Cleaned:
    """Clean the panel's targets in place. Their `weight` is multiplied by what is divided out, and is 0 if masked.

    A brief stretch is left missing, as the values of a season earlier stand in well for it. The S×C `moves` are
    the directions in which most series have just moved, or 0.
    """
    cleaned = Cleaned(np.zeros(panel.targets.shape, bool))
    if not (asked.masks or asked.shifts or asked.cycles):
        return cleaned
    lengths = panel.origin - panel.start + 1
    shifts = []
    for age in range(0, int(lengths.max(initial=0)), rules.window):
        series = np.flatnonzero(lengths - age >= LEAST_VALUES)
        length = int(min(rules.window, lengths.max() - age))
        suspects, targets = _suspects(panel, series, age, length, rules)
        size = max(1, CELLS_AT_ONCE // length)
        for part in range(0, len(suspects), size):
            series, target = suspects[part : part + size], targets[part : part + size]
            first = panel.origin[series] - age - length + 1
            values = panel.gather(panel.targets, series, first, length)[np.arange(len(series)), :, target]
            windows = clean_windows(values, rules, asked, horizon, not age, moves[series, target])

            row, column = np.nonzero((windows.values != values) & (values == values))
            cells = (panel.offsets[series] + first - panel.start[series])[row] + column, target[row]
            panel.targets[cells] = np.where(windows.brief[row, column], np.nan, windows.values[row, column])
            weight[cells] *= np.where(windows.masked[row, column], 0, windows.factors[row, column])
            cleaned.masked[cells] = windows.masked[row, column]
            if not age and windows.amounts[:, length:].any():
                if cleaned.factors is None or cleaned.amounts is None:
                    cleaned.factors = np.ones((len(panel), horizon, weight.shape[1]))
                    cleaned.amounts = np.zeros(cleaned.factors.shape)
                cleaned.factors[series, :, target] = windows.factors[:, length:]
                cleaned.amounts[series, :, target] = windows.amounts[:, length:]
            for each, rises in windows.rises.items():
                for rise in rises:
                    step = int(first[each]) + rise.step
                    cleaned.rises.append(rise._replace(series=int(series[each]), target=int(target[each]), step=step))
            for each, (place, factor, amount) in windows.shifts.items():
                shifts.append((int(series[each]), int(target[each]), int(first[each] + place), factor, amount))
    for one, its_target, step, factor, amount in shifts:
        earlier = panel.targets[panel.offsets[one] :][: step - panel.start[one], its_target]
        earlier[:] = earlier * factor + amount
        cleaned.shifts[one, its_target] = step
        if moves[one, its_target] and panel.origin[one] - step + 1 < rules.settled:
            cleaned.unsettled[one, its_target] = factor, amount
    return cleaned


def _suspects(
    panel: Panel, series: np.ndarray, age: int, length: int, rules: CleaningRules
) -> tuple[np.ndarray, np.ndarray]:
    """The series and targets whose window, which ends `age` steps before the origin, needs a closer look."""
    targets = panel.targets.shape[1]
    block = max(rules.settled, 2)
    lag = rules.season if 1 < rules.season <= block else block
    suspect = np.ones((len(series), targets), bool)
    size = max(1, CELLS_AT_ONCE // (length * targets))
    for part in range(0, len(series), size) if length > lag else ():
        some = series[part : part + size]
        values = panel.gather(panel.targets, some, panel.origin[some] - age - length + 1, length)
        values = values.transpose(0, 2, 1).reshape(-1, length)
        found = may_have_breaks(values, lag, block, math.log(rules.least_change))
        suspect[part : part + size] = found.reshape(-1, targets)
    rows, target = np.nonzero(suspect)
    return series[rows], target


def clean_windows(
    values: np.ndarray,
    rules: CleaningRules,
    asked: Adjustments,
    horizon: int,
    is_newest: bool,
    moves: np.ndarray | None = None,
) -> Windows:
    """Clean some rows of values. Only a series' newest window can hold its shift."""
    length = values.shape[1]
    scale = Scale.of(values, rules.season)
    levels, usual, cycle = _levels(values, scale, rules, horizon)
    factors, amounts = scale.factor_and_amount(cycle * asked.cycles)

    result = values.copy()
    masked, brief, is_raised = np.zeros((3, *values.shape), bool)
    shifts = {}
    segments, noise = segment(levels, rules.memory, rules.clear)
    for row, pieces in segments.items():
        move = moves[row] if is_newest and moves is not None else 0
        passing, shift = judge(pieces, levels[row], noise[row], rules, move)
        own = scale.where(row)
        # An older window may be too short to show that a long stretch recurs, and only training reads it.
        stretches = [each for each in passing if is_newest or each.length < rules.settled]
        for stretch in stretches if asked.masks else ():
            columns = stretch.first + np.flatnonzero(np.isfinite(levels[row, stretch.first : stretch.last + 1]))
            levels[row, columns] = _stand_ins(levels[row], stretch, columns, rules)
            result[row, columns] = own.back(levels[row, columns] + usual[row, columns])
            masked[row, columns] = True
            brief[row, columns] = stretch.length < rules.season <= rules.settled
            if stretch.change > 0 and stretch.length < shared_steps(rules):
                is_raised[row, stretch.first : stretch.last + 1] = True
        if shift and asked.shifts and is_newest:
            factor, amount = _shift_by(shift, result[row], usual[row], own, rules)
            shifts[row] = (shift.first, factor, amount)
            amounts[row, shift.first :] *= factor

    rises = {}
    if asked.masks and is_newest:
        calm = without_peaks(levels, rules)
        is_raised |= ~masked & (calm < levels)
        for row in np.flatnonzero(is_raised.any(axis=1)).tolist():
            place, factor, _ = shifts.get(row, (0, 1.0, 0.0))
            today = np.where(np.arange(length) < place, factor, 1)
            ordinary = scale.where(row).back(calm[row] + usual[row])
            rises[row] = measure_rises(values[row] * today, ordinary * today, is_raised[row], masked[row], rules)

    result = (result - amounts[:, :length]) / factors[:, :length]
    result = np.where(scale.is_signed, result, np.maximum(result, 0))
    return Windows(result, masked, brief, factors, amounts, shifts, rises)


def _levels(
    values: np.ndarray, scale: Scale, rules: CleaningRules, horizon: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """On the scale: the values without all that repeats; what repeats; and the own cycle, with the horizon's steps."""
    length = values.shape[1]
    scaled = scale.forward(values)
    usual = np.zeros(values.shape)
    if rules.long_season:
        usual += repeated(week_profile(scaled, rules.season, rules.long_season), length)
    usual += repeated(season_profile(scaled - usual, rules.season), length)

    cycle = np.zeros((len(values), length + horizon))
    longest = int(LONGEST_CYCLE * rules.year) if rules.year > rules.season**2 else rules.window // 3
    for row, profile in own_cycles(scaled - usual, rules.memory, longest, math.log(rules.least_brief_change)).items():
        cycle[row] = repeated(profile, length, horizon)
    usual += cycle[:, :length]

    # A run of zeros is one level whatever the weekday, but a zero where next to nothing is usual is no fall.
    is_zero = (values == 0) & ~scale.is_signed
    levels = np.where(is_zero & (usual > DEEP_DIP), 0, scaled - usual)
    is_idle = is_zero & repeated(idle_slots(values, rules.long_season or rules.season), length)
    return np.where(is_idle, np.nan, levels), usual, cycle


def _stand_ins(levels: np.ndarray, stretch: Stretch, columns: np.ndarray, rules: CleaningRules) -> np.ndarray:
    """A line across the stretch. A long one borrows the scatter of earlier steps, or members would take it for calm."""
    line = np.interp(columns, [stretch.first - 1, stretch.last + 1], [stretch.before, stretch.after])
    earlier = levels[: stretch.first]
    changes = np.diff(earlier[earlier == earlier])[-len(columns) :] / math.sqrt(2)
    if stretch.length < rules.settled or not len(changes):
        return line
    most = 3 * np.median(np.abs(changes))
    return line + np.resize(changes.clip(-most, most), len(columns))


def _shift_by(
    shift: Stretch, values: np.ndarray, usual: np.ndarray, scale: Scale, rules: CleaningRules
) -> tuple[float, float]:
    """The factor and the amount that bring the values before a shift to its level."""
    if scale.is_signed[0]:
        return 1.0, shift.change * scale.size[0]
    old, new = scale.back(np.array([[shift.before], [shift.before + shift.change]]) + usual).mean(axis=1)
    if not new or not np.nansum(values[shift.first :]):
        return 0.0, 0.0
    if rules.scales_leaps and new > old:
        low, typical = np.nanquantile(values[: shift.first], [0.25, 0.5])
        if old < STEADY * typical:  # it rose from a lull, such as an empty shelf, which was not the history's level
            return new / typical, 0.0
        if low > STEADY * old > 0:  # it was steady, and may only have had another unit
            return new / old, 0.0
    # There is no pattern to scale in what has been next to nothing.
    return (1.0, new - old) if old < LEAST_OFFSET * new else (new / old, 0.0)
