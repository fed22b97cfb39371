"""An id that is spelt in two ways is one series, unless both spellings have values of their own at the same times.

The shuffle ignores spelling, so all spellings of an id come to one block. The series keeps one of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.data_config import DataConfig
from ..core.errors import InputError
from ..core.panel import Panel, ranges
from ..readers.cells.hashing import hash_ids
from ..readers.values.rows import row_keys, with_ids
from ..readers.values.spellings import is_string, loose, plain, spelt_out, untidy_parts
from .grid import NO_STEP, build_panel
from .grid_spec import GridSpec

LONGEST_HANDOVER = 0.1  # of a series' span: the stretch in which both its old and its new spelling may have values


@dataclass(frozen=True)
class Pairs:
    """Of spellings."""

    count: int
    example: str  # the least, so that it does not depend on the blocks


@dataclass(frozen=True)
class Respellings:
    """What one block found."""

    merged: list[Pairs] = field(default_factory=list)
    doubtful: list[Pairs] = field(default_factory=list)  # those of the merged that a reader could tell apart
    apart: list[Pairs] = field(default_factory=list)
    distinct: list[Pairs] = field(default_factory=list)  # those apart that a reader could tell apart


def build_respelt(rows: pa.Table, spec: GridSpec) -> tuple[Panel, int, Respellings]:
    """As `build_panel`, with one series for the spellings of an id."""
    data = spec.scope.data
    panel, nameless = build_panel(rows, spec)
    found = Respellings()
    if data.respellings == "keep" or not len(_alike(panel, [loose(part) for part in _ids(panel)])):
        return panel, nameless, found
    was_respelt = np.zeros(len(rows), bool)
    for form in (plain, loose):  # so that `a ` joins `a`, even where `A` is another series
        ids = _ids(panel)
        other, kept = _pairs(panel, [form(part) for part in ids])
        # Where rows are pooled anyway, rows at the same time are no sign of two series.
        is_certain = data.respellings == "merge" or (form is plain and _pools_rows(data))
        is_one = ~_side_by_side(panel, other, kept, data) | is_certain
        (found.merged if form is plain else found.doubtful).extend(_named(ids, other[is_one], kept[is_one]))
        if form is loose:
            looks = hash_ids([plain(part) for part in ids], len(panel))
            is_distinct = ~is_one & (looks[other] != looks[kept])
            found.apart.extend(_named(ids, other[~is_one], kept[~is_one]))
            found.distinct.extend(_named(ids, other[is_distinct], kept[is_distinct]))
        if is_one.any():
            places = pc.index_in(row_keys(rows), pa.array(panel.key[other[is_one]]))
            rows = with_ids(rows, [part.take(kept[is_one]) for part in ids], places)
            was_respelt |= np.asarray(places.is_valid())
            panel, _ = build_panel(rows, spec)
    series = pc.index_in(row_keys(rows.filter(was_respelt)), pa.array(panel.key)).drop_null().to_numpy()
    panel.repairs["respelt"] += np.bincount(series, minlength=len(panel))[:, None]
    return panel, nameless, found


def judge_respellings(blocks: Sequence[Respellings]) -> list[str]:
    """The warnings, or an error if spelling tells some series apart and seems not to in others."""
    doubtful = [pairs for block in blocks for pairs in block.doubtful]
    distinct = [pairs for block in blocks for pairs in block.distinct]
    if doubtful and distinct:
        raise InputError(
            f"The ids {_described(distinct)} have different values at the same times, so spelling may tell series "
            f"apart. But {_described(doubtful)} follow each other like one series. Set `data.respellings: merge` to "
            "ignore spaces and letter case in ids, or `data.respellings: keep` to take every id as it is written."
        )
    warnings = []
    if merged := doubtful + [pairs for block in blocks for pairs in block.merged]:
        warnings.append(f"The ids {_described(merged)} are read as one series, under the second spelling.")
    if apart := [pairs for block in blocks for pairs in block.apart]:
        warnings.append(f"The ids {_described(apart)} are two series, as each has its own values at the same times.")
    return warnings


def _ids(panel: Panel) -> list[pa.Array]:
    """Nothing if no part is text."""
    ids = [part.dictionary_decode() if pa.types.is_dictionary(part.type) else part for part in panel.ids.values()]
    return ids if any(map(is_string, ids)) else []


def _pools_rows(data: DataConfig) -> bool:
    return bool(data.aggregate) or data.duplicates == "sum"


def _alike(panel: Panel, forms: list[pa.Array]) -> np.ndarray:
    """The series whose id has the same form as another's."""
    if not forms:
        return np.zeros(0, np.int64)
    codes = pa.array(hash_ids(forms, len(panel))).dictionary_encode().indices.to_numpy()
    return np.flatnonzero(np.bincount(codes)[codes] > 1)


def _pairs(panel: Panel, forms: list[pa.Array]) -> tuple[np.ndarray, np.ndarray]:
    """Each further spelling, and the one that its series would keep: a tidy one, and of those the latest."""
    series = _alike(panel, forms)
    group = hash_ids(forms, len(panel))[series]
    _, last = _spans(panel, series)
    order = np.lexsort((-last, untidy_parts(_ids(panel))[series], group))
    series = series[order]
    _, leaders, places = np.unique(group[order], return_index=True, return_inverse=True)
    kept = series[leaders[places]]
    return series[series != kept], kept[series != kept]


def _observed(panel: Panel, cells: np.ndarray) -> np.ndarray:
    """Zeros that stand for absent rows do not count."""
    return panel.present[cells] & ~np.isnan(panel.targets[cells]).all(axis=1)


def _spans(panel: Panel, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last observed step of each."""
    lengths = panel.lengths[series]
    is_observed = _observed(panel, ranges(panel.offsets[series], lengths))
    owner = np.repeat(np.arange(len(series)), lengths)[is_observed]
    steps = ranges(panel.start[series], lengths)[is_observed]
    first = np.full(len(series), NO_STEP // 4)  # with room for differences
    last = -first
    np.minimum.at(first, owner, steps)
    np.maximum.at(last, owner, steps)
    return first, last


def _side_by_side(panel: Panel, other: np.ndarray, kept: np.ndarray, data: DataConfig) -> np.ndarray:
    """Whether the two share steps, other than as a copy of each other or while one hands over to the other."""
    firsts, lasts = np.stack([_spans(panel, other), _spans(panel, kept)], axis=1)
    begin = firsts.max(axis=0)
    overlap = np.maximum(lasts.min(axis=0) - begin + 1, 0)
    one_follows = np.sign(firsts[0] - firsts[1]) * np.sign(lasts[0] - lasts[1]) > 0
    is_handover = one_follows & (overlap <= LONGEST_HANDOVER * (lasts.max(axis=0) - firsts.min(axis=0)))

    left, right = (ranges(panel.offsets[each] - panel.start[each] + begin, overlap) for each in (other, kept))
    is_shared = _observed(panel, left) & _observed(panel, right)
    pair = np.repeat(np.arange(len(other)), overlap)[is_shared]
    own, others = (np.nan_to_num(panel.targets[cells[is_shared]]) for cells in (left, right))
    differs = (own != others).any(axis=1)
    repeats = ~differs & own.any(axis=1) & (not _pools_rows(data))  # zeros agree by chance, and so do single sales
    is_copy = np.bincount(pair[repeats], minlength=len(other)) > np.bincount(pair[differs], minlength=len(other))
    return (np.bincount(pair, minlength=len(other)) > 0) & ~is_handover & ~is_copy


def _named(ids: list[pa.Array], other: np.ndarray, kept: np.ndarray) -> list[Pairs]:
    names = [f"{spelt_out(ids, one)} and {spelt_out(ids, two)}" for one, two in zip(other, kept, strict=True)]
    return [Pairs(len(names), min(names))] if names else []


def _described(found: list[Pairs]) -> str:
    count = sum(pairs.count for pairs in found)
    return min(pairs.example for pairs in found) + (f" (one of {count:,} such pairs)" if count > 1 else "")
