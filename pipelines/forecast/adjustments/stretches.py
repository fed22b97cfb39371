"""What the segments of one window mean: which stretches are masked, and whether its level has shifted for good."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..inputs.cleaning_rules import CleaningRules
from .segments import Piece

MOST_PARTS = 12  # segments in one stretch
RETURNED = 0.4  # a level is back if it is left with no more than this share of its departure
LEAST_RETURN = 3  # values that show a long stretch to be over
HABIT_COUNT, HABIT_SHARE = 4, 0.04  # so many like stretches, over this share of the steps, are the series' nature
UNTESTED_AGE = 0.6  # of a year
ABSURD = math.log(10)  # a change of more than tenfold is taken for a wrong unit, even in most series at once
LEAST_SHARED = 2  # steps. A single one may be a feast or a file that was loaded twice, however many series have it
LONGEST_SHIFT = 8  # memories since the break; the members have had time to see an older one


@dataclass(frozen=True)
class Stretch:
    """Steps that left the level around them."""

    first: int
    last: int
    before: float  # the level
    after: float  # the same as before, if the window ends in the stretch
    change: float
    strength: float

    @property
    def length(self) -> int:
        return self.last - self.first + 1


Verdict = tuple[list[Stretch], Stretch | None]  # those to mask, and one that lasts to the end and is the new level


def shared_steps(rules: CleaningRules) -> int:
    """For how long a move that most series share must have held to be the new level."""
    return max(LEAST_SHARED, math.ceil(rules.settled / 3))


def judge(pieces: list[Piece], levels: np.ndarray, noise: float, rules: CleaningRules, move: int) -> Verdict:
    """`levels` is the window without its season, `pieces` its segments, and `noise` the deviation of a value.

    `move` is the direction in which most series have just moved, or 0.
    """
    pieces, stretches = _take_out_stretches(pieces, rules)
    ending = _ending(pieces, levels, noise, rules)
    seen = np.isfinite(levels)
    history = _History(levels, seen, int(seen.argmax()), stretches, rules)
    masked = [each for each in stretches if _is_clear(each, rules) and not history.explains(each)]
    if ending is None or not _is_clear(ending, rules) or history.explains(ending):
        return masked, None
    if ending.length >= rules.settled:
        return masked, None if history.has_undone(ending) else ending
    inside = levels[ending.first : ending.last + 1]
    # Zeros and changes of unit are faults that strike a whole export.
    is_credible = abs(ending.change) < ABSURD and bool(np.nansum(inside))
    if move * ending.change > 0 and ending.length >= LEAST_SHARED and is_credible:
        has_held = ending.length >= shared_steps(rules) and not history.has_undone(ending)
        return masked, replace(ending, change=np.nanmedian(inside) - ending.before) if has_held else None
    is_far = abs(ending.change) >= math.log(rules.least_open_change)
    return [*masked, ending] if is_far else masked, None


def _is_clear(stretch: Stretch, rules: CleaningRules) -> bool:
    least = rules.least_change if stretch.length >= rules.settled else rules.least_brief_change
    return stretch.strength >= rules.clear and abs(stretch.change) >= math.log(least)


def _take_out_stretches(pieces: list[Piece], rules: CleaningRules) -> tuple[list[Piece], list[Stretch]]:
    """The pieces that are left, and the stretches that came back. The shortest go first, as they may lie in others."""
    stretches = []
    longest = 1
    while len(pieces) > 2 and longest < 4 * rules.window:
        kept = pieces[:1]
        for piece in pieces[1:]:
            found = _stretch_before(piece, kept, longest, rules)
            if found is None:
                kept.append(piece)
                continue
            place, stretch = found
            stretches.append(stretch)
            kept[place:] = [_joined(kept[place], piece, rules.memory)]
        pieces = kept
        longest *= 4
    return pieces, stretches


def _stretch_before(piece: Piece, kept: list[Piece], longest: int, rules: CleaningRules) -> tuple[int, Stretch] | None:
    """The stretch from which this piece is the return, and the place of the piece that it left."""
    count, total = 0, 0.0
    for place in range(len(kept) - 2, max(len(kept) - 2 - MOST_PARTS, -1), -1):
        left, entered = kept[place], kept[place + 1]
        count += entered.count
        if count > longest:
            break
        total += entered.count * (entered.head + entered.tail) / 2
        change = total / count - (left.tail + piece.head) / 2
        is_back = abs(piece.head - left.tail) <= RETURNED * abs(change)
        is_over = piece.count >= LEAST_RETURN or count < rules.settled
        if is_back and is_over and count < left.count + piece.count:
            strength = max(entered.strength, piece.strength)
            return place, Stretch(entered.first, kept[-1].last, left.tail, piece.head, change, strength)
    return None


def _joined(left: Piece, right: Piece, level_steps: int) -> Piece:
    def pooled(level: float, count: int, other: float, others: int) -> float:
        added = min(max(level_steps - count, 0), others)
        return (level * count + other * added) / (count + added)

    return replace(
        left,
        last=right.last,
        count=left.count + right.count,
        head=pooled(left.head, left.count, right.head, right.count),
        tail=pooled(right.tail, right.count, left.tail, left.count),
    )


def _ending(pieces: list[Piece], levels: np.ndarray, noise: float, rules: CleaningRules) -> Stretch | None:
    """The stretch in which the window ends, if it left a steady level lately and at once, and is still away."""
    if len(pieces) < 2:
        return None
    place = len(pieces) - 2
    while place and pieces[place].count < rules.settled:
        place -= 1
    left, entered, newest = pieces[place], pieces[place + 1], pieces[-1]
    inside = levels[entered.first : newest.last + 1]
    inside = inside[inside == inside]
    if left.count < 2 * rules.settled or len(inside) > LONGEST_SHIFT * rules.memory:
        return None
    stretch = Stretch(entered.first, newest.last, left.tail, left.tail, 0, max(entered.strength, newest.strength))
    if len(inside) < rules.settled:
        departures = inside - left.tail
        is_one_sided = departures.min() * departures.max() > 0
        return replace(stretch, change=departures[np.abs(departures).argmin()]) if is_one_sided else None
    change = float(np.median(inside[: rules.memory])) - left.tail
    # A ramp or a wave is left to the members: the whole change must be there from the start, and still be there.
    edge = max(LEAST_RETURN, rules.settled // 8)
    allowed = max(RETURNED * abs(change), 2 * noise / math.sqrt(edge))
    earlier = levels[left.first : left.last + 1]
    earlier = earlier[earlier == earlier]
    misses = (earlier[-edge:].mean(), inside[:edge].mean() - change, inside[-edge:].mean() - change)
    return replace(stretch, change=change) if max(abs(each - left.tail) for each in misses) <= allowed else None


@dataclass(frozen=True)
class _History:
    """What the rest of a window says about one of its stretches."""

    levels: np.ndarray
    seen: np.ndarray
    start: int  # the column of the first value
    stretches: list[Stretch]  # that came back
    rules: CleaningRules

    def explains(self, stretch: Stretch) -> bool:
        """Whether it recurs, or may yet prove to."""
        return self._is_habit(stretch) or self._awaits_its_year(stretch) or self._has_echo(stretch)

    def has_undone(self, shift: Stretch) -> bool:
        """Whether the series has come back from as long a stretch of this kind before."""
        return any(each.length >= shift.length for each in self._like(shift))

    def _like(self, stretch: Stretch) -> list[Stretch]:
        size = stretch.change**2 / 2
        return [each for each in self.stretches if each.change * stretch.change >= size]

    def _is_habit(self, stretch: Stretch) -> bool:
        if len(self.stretches) < HABIT_COUNT:
            return False
        lengths = [each.length for each in self._like(stretch) if 1 / 3 <= each.length / stretch.length <= 3]
        return len(lengths) >= HABIT_COUNT and sum(lengths) >= HABIT_SHARE * (len(self.levels) - self.start)

    def _awaits_its_year(self, stretch: Stretch) -> bool:
        """Last year's one December rush is all that tells of the next, and is too old to disturb the level."""
        year = self.rules.year
        age = len(self.levels) - stretch.last
        is_untested = UNTESTED_AGE * year < age <= year + 1 and stretch.first - year < self.start
        return is_untested and stretch.change < ABSURD

    def _has_echo(self, stretch: Stretch) -> bool:
        """Whether the series did much the same a week, a month or a year before or after."""
        lags = np.array([lag for lag in self.rules.echoes if lag > stretch.length + 1], int)
        firsts = stretch.first + np.concatenate([-lags, lags])
        firsts = firsts[(firsts + stretch.length > self.start) & (firsts < len(self.levels))]
        if not len(firsts):
            return False
        inside = self._means(firsts, stretch.length)
        margin = min(self.rules.memory, int(lags.min()) - stretch.length)
        before = self._means(firsts - margin, margin)
        after = self._means(firsts + stretch.length, margin)
        # A shift's echo has not come back either, so only what came before it can be compared.
        around = np.where(np.isnan(before), after, before)
        return bool(((inside - around) * stretch.change >= stretch.change**2 / 2).any())

    def _means(self, firsts: np.ndarray, length: int) -> np.ndarray:
        """NaN where half of the steps or more have no value."""
        columns = firsts[:, None] + np.arange(length)
        seen = self.seen.take(columns, mode="clip") & (columns >= 0) & (columns < len(self.levels))
        count = seen.sum(axis=1)
        sums = np.where(seen, self.levels.take(columns, mode="clip"), 0).sum(axis=1)
        return sums / np.where(2 * count > length, count, np.nan)
