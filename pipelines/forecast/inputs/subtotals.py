"""Series that are sums of other series, such as a spreadsheet's `Total` row. A total must not count them again.

They are found by arithmetic alone, since a name such as `All`, `999` or `Total Wine` proves nothing. The series are
grouped by their ids and static values, and in each group every large one is set against the sum of the rest. Those
that match are taken out and the search is repeated, which finds the total above some subtotals.

Axes: R rows, each a series or a lump of series in one group; W steps; C targets; K id and static columns.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pyarrow as pa

from ....models.arrays import ParallelArrays
from ....models.gaps import mean_observed
from ...core.panel import Panel
from ...readers.cells.hashing import hash_ids
from .config import ForecastConfig

MARK = "sum_of_others"  # among a panel's repairs, and so in the `series` table
STEPS = 96  # up to the origin, that are compared
MOST_TARGETS = 8  # only the first ones are compared
APART_IN_GROUP = 6  # the largest series are kept apart, and the others in two lumps, so that a group stays small
APART_IN_PANEL = 64  # the largest series, any set of which may be the parts of a sum
NEAR = 0.03  # of a sum, for rounding
CLOSE = 0.25  # of the noise in the parts. A series that is merely as large as their sum cannot follow that noise
AGREEING = 0.6  # share of the steps
LUCK = 0.35  # the most that a step agrees by chance
MOST_CHANCE = 1e-6
EPSILON = 1e-12  # of a value, for the rounding of floats


def label_column(panel: Panel, config: ForecastConfig, name: str) -> pa.Array:
    """An id or static column, fit to be hashed."""
    if name in config.data.id:
        column = list(panel.ids.values())[config.data.id.index(name)]
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    values = panel.static[:, config.data.static.index(name)] + 0.0  # which turns −0 into 0
    return pa.array(np.nan_to_num(values, nan=np.inf).view(np.int64))


def is_subtotal(panel: Panel) -> np.ndarray:
    """S: whether each series has been marked as one."""
    return panel.repairs[MARK][:, 0] > 0 if MARK in panel.repairs else np.zeros(len(panel), bool)


def looks_for_subtotals(config: ForecastConfig) -> bool:
    return bool(config.totals and config.data.id and config.adjustments.subtotals)


def mark_subtotals(panel: Panel, config: ForecastConfig) -> Panel:
    """In a whole panel in memory."""
    if not looks_for_subtotals(config):
        return panel
    series = Rows.of(panel, config)
    keys = search(lambda known: [matches_in(split_by_group(config, known, [series], shards=1))])
    return marked(panel, keys) if len(keys) else panel


def marked(panel: Panel, keys: np.ndarray) -> Panel:
    marks = np.isin(panel.key, keys)[:, None] * np.ones(panel.was_negative.shape, np.int64)
    return replace(panel, repairs=panel.repairs | {MARK: marks})


@dataclass(frozen=True)
class Rows(ParallelArrays):
    key: np.ndarray  # R. A lump has that of any of its series
    labels: np.ndarray  # R×K hashes
    values: np.ndarray  # R×W×C, with 0 for a missing value
    observed: np.ndarray  # R×W×C
    gaps: np.ndarray  # R×W×C: the series' mean, where a value is missing between two others
    is_lump: np.ndarray  # R
    grouping: np.ndarray  # R places in `_groupings`
    group: np.ndarray  # R hashes

    @classmethod
    def of(cls, panel: Panel, config: ForecastConfig) -> Self:
        """A row for each series, in no group yet."""
        count = len(panel)
        values = panel.gather(panel.targets, np.arange(count), panel.origin + 1 - STEPS, STEPS)[..., :MOST_TARGETS]
        observed = ~np.isnan(values)
        has_begun = np.logical_or.accumulate(observed, axis=1)
        goes_on = np.logical_or.accumulate(observed[:, ::-1], axis=1)[:, ::-1]
        labels = [hash_ids([label_column(panel, config, name)], count) for name in _label_names(config)]
        return cls(
            key=panel.key,
            labels=np.stack(labels, axis=1),
            values=np.nan_to_num(values),
            observed=observed,
            gaps=np.where(has_begun & goes_on & ~observed, mean_observed(values)[:, None], 0),
            is_lump=np.zeros(count, bool),
            grouping=np.zeros(count, np.int64),
            group=np.zeros(count, np.uint64),
        )

    @property
    def size(self) -> np.ndarray:
        return np.abs(self.values + self.gaps).sum(axis=(1, 2))

    def grouped(self, grouping: int, columns: list[int]) -> Self:
        numbers = np.full(len(self.key), grouping)
        group = hash_ids([pa.array(numbers), *map(pa.array, self.labels.T[columns])], len(numbers))
        return replace(self, grouping=numbers, group=group).lumped()

    def lumped(self) -> Self:
        """In the order of the groups. Each has its largest series, the largest first, and then at most two lumps."""
        if not len(self.key):
            return self
        order = np.lexsort([self.key, -self.size, self.is_lump, self.group])
        group = self.group[order]
        rank = np.arange(len(order)) - np.searchsorted(group, group)
        is_lump = self.is_lump[order] | (rank >= np.where(self.grouping[order], APART_IN_GROUP, APART_IN_PANEL))
        slot = np.where(is_lump, APART_IN_PANEL + (self.key[order] % 2).astype(np.int64), rank)
        _, firsts, place = np.unique((np.arange(len(order)) - rank) * 2 * APART_IN_PANEL + slot, True, True)
        rows = order[np.argsort(place, kind="stable")]
        starts = np.searchsorted(np.sort(place), np.arange(len(firsts)))
        return replace(
            self.where(order[firsts]),
            values=np.add.reduceat(self.values[rows], starts),
            gaps=np.add.reduceat(self.gaps[rows], starts),
            is_lump=is_lump[firsts],
        )


@dataclass(frozen=True)
class Match:
    """A series that equals the sum of others in one of its groups."""

    key: int
    labels: list[int]
    grouping: int
    group: int
    is_proven: bool  # or else there is too little to go on, as when it has only one part


@dataclass(frozen=True)
class Matches:
    found: list[Match]
    groups: Counter[int]  # of more than one series, by grouping


def _label_names(config: ForecastConfig) -> list[str]:
    return list(dict.fromkeys([*config.data.id, *config.data.static]))


def _groupings(config: ForecastConfig) -> list[list[int]]:
    """The label columns of each way to group series under a subtotal. The first is the whole panel."""
    names = _label_names(config)
    ids = frozenset(config.data.id)
    asked = {frozenset(columns) for columns in config.totals}
    single = {frozenset([name]) for name in names}
    all_but_one_id = {ids - {name} | columns for name in ids for columns in [frozenset(), *(asked & single)]}
    groupings = {frozenset(), *asked, *single, *all_but_one_id}
    return sorted(sorted(map(names.index, columns)) for columns in groupings if not ids <= columns)


def split_by_group(config: ForecastConfig, known: np.ndarray, blocks: Sequence[Rows], shards: int) -> list[Rows]:
    """The series that are not `known` to be subtotals, in all their groups. A group always falls into one shard."""
    series = Rows.join(blocks)
    series = series.where((series.size > 0) & ~np.isin(series.key, known))
    rows = Rows.join([series.grouped(*each) for each in enumerate(_groupings(config))])
    return [rows.where(rows.group % np.uint64(shards) == shard) for shard in range(shards)]


def search(by_shard: Callable[[np.ndarray], list[Matches]]) -> np.ndarray:
    """The keys of all subtotals. `by_shard` looks among the series whose keys it is not given."""
    known = np.zeros(0, np.uint64)
    while keys := _believed(by_shard(known)):
        known = np.concatenate([known, np.array(keys, np.uint64)])
    return known


def _believed(shards: list[Matches]) -> list[int]:
    """Where most groups have a subtotal, one that is not proven counts too.

    Of two equal series, that is the one whose labels are more like those of the proven ones.
    """
    found = [match for shard in shards for match in shard.found]
    proven = [match for match in found if match.is_proven]
    usual = Counter((match.grouping, *label) for match in proven for label in enumerate(match.labels))
    settled = {match.group for match in proven}

    def likeness(match: Match) -> tuple[int, int]:
        return sum(usual[match.grouping, *label] for label in enumerate(match.labels)), match.key

    likeliest = {match.group: match for match in sorted(found, key=likeness)}
    matched = Counter(match.grouping for match in likeliest.values())
    groups = sum((shard.groups for shard in shards), Counter())
    customary = {match.grouping for match in proven if 2 * matched[match.grouping] > groups[match.grouping]}
    alike = [match for match in likeliest.values() if match.grouping in customary and match.group not in settled]
    return [match.key for match in proven + alike]


def matches_in(pieces: Sequence[Rows]) -> Matches:
    """In the groups of one shard."""
    rows = Rows.join(pieces).lumped()
    if not len(rows.key):
        return Matches([], Counter())
    _, starts, place, counts = np.unique(rows.group, return_index=True, return_inverse=True, return_counts=True)
    rest = np.add.reduceat(rows.values, starts)[place] - rows.values
    gaps = np.add.reduceat(rows.gaps, starts)[place] - rows.gaps
    misses = _misses(rows.values, rest, gaps)
    is_telling = rows.observed & ((rows.values != 0) | (rest != 0))
    is_near = _mostly(misses <= NEAR * np.abs(rows.values), is_telling).any(axis=1)
    is_exact = _mostly(misses <= EPSILON * np.abs(rows.values), is_telling, share=0.9)

    verdicts = {}
    for row in np.flatnonzero(is_near & ~rows.is_lump).tolist():
        group = starts[place[row]] + np.arange(counts[place[row]])
        is_proven = _is_sum(rows, np.array([row]), group[group != row])
        if is_proven or is_exact[row].any():
            verdicts[row] = is_proven
    panel = np.flatnonzero(rows.grouping == 0)
    if not any(verdicts.get(row) for row in panel.tolist()):
        verdicts |= dict.fromkeys(_sums_of_some(rows, panel) or _level_of_subtotals(rows, panel), True)
    found = [
        Match(int(rows.key[row]), rows.labels[row].tolist(), int(rows.grouping[row]), int(rows.group[row]), is_proven)
        for row, is_proven in verdicts.items()
    ]
    return Matches(found, Counter(rows.grouping[starts[counts > 1]].tolist()))


def _sums_of_some(rows: Rows, panel: np.ndarray) -> list[int]:
    """Subtotals whose parts no column names. A regression on the smaller series suggests which they are."""
    found = []
    size = rows.where(panel).size
    for row, own_size in zip(panel.tolist(), size, strict=True):
        smaller = panel[size < own_size]
        if rows.is_lump[row] or len(smaller) < 2:
            continue
        for parts in _suggested_parts(rows, row, smaller):
            if _is_sum(rows, np.array([row]), parts, tries=math.comb(len(smaller), len(parts))):
                found.append(row)
                break
    return found


def _suggested_parts(rows: Rows, row: int, smaller: np.ndarray) -> Iterator[np.ndarray]:
    from scipy.optimize import nnls

    others = rows.where(smaller)
    readings = [others.values, others.values + others.gaps] if others.gaps.any() else [others.values]
    for target in np.flatnonzero(rows.values[row].any(axis=0)):
        steps = rows.observed[row, :, target]
        total = rows.values[row, steps, target]
        unit = np.abs(total).max()
        for values in readings:
            try:
                weights, _ = nnls(values[:, steps, target].T / unit, total / unit)
            except (RuntimeError, np.linalg.LinAlgError):  # it may not converge among series that are all alike
                continue
            yield smaller[weights > 0.5]


def _level_of_subtotals(rows: Rows, panel: np.ndarray) -> list[int]:
    """The largest series, if they add up to all the others, as regions do beside too many stores to regress on."""
    for count in range(2, min(len(panel) // 2, APART_IN_PANEL) + 1):
        if _is_sum(rows, panel[:count], panel[count:]):
            return panel[:count].tolist()
    return []


def _is_sum(rows: Rows, sums: np.ndarray, parts: np.ndarray, tries: int = 1) -> bool:
    """Whether some rows add up to their `parts`, in any target, more often than the best of so many `tries` would."""
    from scipy.special import bdtrc

    total = rows.values[sums].sum(axis=0)
    observed = rows.observed[sums].all(axis=0)
    halves = np.stack([rows.values[parts[first::2]].sum(axis=0) for first in (0, 1)])
    gaps = rows.gaps[parts].sum(axis=0)
    misses = _misses(total, halves.sum(axis=0), gaps)
    is_near = misses <= NEAR * np.abs(total)
    is_telling = observed & ((total != 0) | halves.any(axis=0))
    for target in np.flatnonzero(_mostly(is_near, is_telling)):
        filled = [
            (rows.values[parts[first::2]] + rows.gaps[parts[first::2]]).sum(axis=0)[:, target] for first in (0, 1)
        ]
        noise = _noise(*filled)
        steps = is_telling[:, target]
        own = total[steps, target]
        rest = halves[:, steps, target].sum(axis=0)
        # A total may also hold a small part that the table lacks.
        excess = np.median(np.divide(own, rest, out=np.ones(len(own)), where=rest != 0))
        miss = min(misses[steps, target], np.abs(own - excess * rest), key=np.mean)
        agrees = is_near[steps, target] & (miss < CLOSE * noise)
        # Each half must show in the total, or a copy of one series would pass for its sum with some sparse ones.
        if not _mostly(agrees[:, None], halves[:, steps, target].T != 0).all():
            continue
        resolution = _resolution(np.vstack([total[:, target], halves[..., target]]))
        luck = min((miss[agrees].max() + resolution) / noise, LUCK)
        if bdtrc(agrees.sum() - 1, len(agrees), luck) * tries < MOST_CHANCE:
            return True
    return False


def _misses(total: np.ndarray, rest: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Of …×W×C values. A total may leave out a value that a part lacks, or hold it. It is then guessed."""
    level = np.abs(total).sum(axis=-2, keepdims=True) / np.count_nonzero(total, axis=-2, keepdims=True).clip(1)
    guessed = gaps * np.abs(total) / np.where(level > 0, level, 1)
    return np.minimum(np.abs(total - rest), np.abs(total - rest - guessed))


def _mostly(holds: np.ndarray, counts: np.ndarray, share: float = AGREEING) -> np.ndarray:
    """…×C from …×W×C: whether it `holds` at that share of the steps that count, and at one at least."""
    return (holds & counts).sum(axis=-2) >= np.maximum(share * counts.sum(axis=-2), 1)


def _resolution(values: np.ndarray) -> float:
    """The least difference between two of them. Coarse values, such as counts, are often equal by chance."""
    differences = np.diff(np.unique(values))
    return float(differences[differences > EPSILON * np.abs(values).max()].min(initial=np.inf))


def _noise(one: np.ndarray, other: np.ndarray) -> float:
    """The usual change from step to step that two halves of a sum do not share. It is 0 if they are in proportion."""
    both = (one != 0) & (other != 0)
    ratio = np.median(one[both] / other[both]) if both.any() else 1.0
    apart = 2 * (one - ratio * other) / (1 + abs(ratio))
    changes = np.abs(np.diff(apart))
    changes = changes[changes > EPSILON * np.abs(one + other).max()]
    return float(np.median(changes)) if len(changes) else 0.0
