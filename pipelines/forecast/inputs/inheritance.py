"""Carrying out range changes in the blocks: new series, selling times, and history from predecessors to successors.

Series that are linked form a *family*. There are A affected series and L links.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ....models.arrays import ParallelArrays
from ...core.panel import STOCKOUT, Panel, offsets_of, ranges
from .selling import HANDOVER, INHERITED, IS_MIXED, selling_time


@dataclass(frozen=True)
class Links(ParallelArrays):
    """In the order of the table's rows."""

    predecessor: np.ndarray  # L keys
    successor: np.ndarray
    share: np.ndarray
    until: np.ndarray  # the last step that is inherited
    depth: np.ndarray  # how many links the longest chain before the successor has


@dataclass(frozen=True)
class RangeChanges:
    keys: np.ndarray  # A
    facts: dict[str, pa.Array]  # A each
    family: np.ndarray  # A numbers from 0, or −1 for a series of the input that has no link
    links: Links
    new: Panel  # the series that the input lacks
    horizon: int

    def applied(self, pieces: Sequence[pa.Table]) -> Panel:
        """To some pieces of blocks, which together hold whole families."""
        panel = Panel.from_blocks(pieces)
        panel = panel.take(np.argsort(panel.key))
        places = pd.Index(self.keys).get_indexer(panel.key)
        facts = {name: column.take(pa.array(places, mask=places < 0)) for name, column in self.facts.items()}
        panel = _without_idle_zeros(_expecting_nothing_after_ends(replace(panel, facts=facts)))
        if not len(self.links.share):
            return panel
        return _inherited(panel, self.links.where(np.isin(self.links.successor, panel.key)), self.horizon)


def first_and_last(panel: Panel, flags: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each series' first and last step at which one of the N flags is set, or infinity and its negative."""
    rows = np.flatnonzero(flags)
    begin = np.searchsorted(rows, panel.offsets[:-1])
    end = np.searchsorted(rows, panel.offsets[1:])
    steps = np.append(panel.steps()[rows], 0)
    return np.where(end > begin, steps[begin], np.inf), np.where(end > begin, steps[end - 1], -np.inf)


def has_sale(panel: Panel) -> np.ndarray:
    """N flags."""
    return (np.abs(panel.targets) > 0).any(axis=1)


def spanning(panel: Panel, start: np.ndarray, stop: np.ndarray) -> Panel:
    """A copy in which each series has the steps from `start` to before `stop`. Those that it lacked are empty."""
    lengths = stop - start
    series = np.repeat(np.arange(len(panel)), lengths)
    place = ranges(start - panel.start, lengths)
    is_old = (place >= 0) & (place < panel.lengths[series])
    old_rows = (panel.offsets[series] + place)[is_old]

    def moved(rows: np.ndarray, empty: float = np.nan) -> np.ndarray:
        new = np.full((len(series), *rows.shape[1:]), empty, rows.dtype)
        new[is_old] = rows[old_rows]
        return new

    return replace(
        panel,
        start=start,
        offsets=offsets_of(lengths),
        targets=moved(panel.targets),
        covariates=moved(panel.covariates),
        present=moved(panel.present, False),
        carried=panel.carry(moved),
    )


def _expecting_nothing_after_ends(panel: Panel) -> Panel:
    """Ingest has counted those steps as missing."""
    last = np.minimum(selling_time(panel)[1], panel.origin).astype(np.int64)
    seen = panel.count(~np.isnan(panel.targets), panel.start, last)
    missing = np.minimum(panel.repairs["missing"], (last + 1 - panel.start).clip(0)[:, None] - seen)
    return replace(panel, repairs=panel.repairs | {"missing": missing})


def _without_idle_zeros(panel: Panel) -> Panel:
    """The zeros before a start and after an end say nothing of demand, and nor does an empty shelf. Sales then stay."""
    steps = panel.steps()
    first, last = (np.repeat(each, panel.lengths) for each in selling_time(panel))
    is_sale = has_sale(panel)
    is_early = steps < first
    first_sale, last_sale = (np.repeat(each, panel.lengths) for each in first_and_last(panel, is_sale & is_early))
    # A series that sells before its start either comes back after a pause, or goes on and takes over another.
    takes_over = np.repeat(np.asarray(panel.facts[HANDOVER].is_valid()), panel.lengths)
    is_idle = (steps > last) | (is_early & np.where(takes_over, steps < first_sale, steps > last_sale))
    is_blank = (is_idle & ~is_sale)[:, None]
    flags = {STOCKOUT: np.where(is_blank, np.nan, panel.carried[STOCKOUT])} if STOCKOUT in panel.carried else {}
    return replace(panel, targets=np.where(is_blank, np.nan, panel.targets), carried=panel.carried | flags)


def _inherited(panel: Panel, links: Links, horizon: int) -> Panel:
    old = np.searchsorted(panel.key, links.predecessor)
    new = np.searchsorted(panel.key, links.successor)
    generations = [np.flatnonzero(links.depth == depth) for depth in np.unique(links.depth)]
    start = panel.start.copy()
    stop = panel.start + panel.lengths
    for chosen in generations:
        origins = panel.origin[new[chosen]]
        np.minimum.at(start, new[chosen], start[old[chosen]])
        np.maximum.at(stop, new[chosen], stop[old[chosen]].clip(origins + 1, origins + horizon + 1))
    panel = spanning(replace(panel, static=panel.static.copy(), was_negative=panel.was_negative.copy()), start, stop)

    history = np.column_stack([panel.targets, panel.is_out])
    is_inherited = np.zeros(len(history), bool)
    panel = replace(panel, carried=panel.carried | {IS_MIXED: np.zeros((len(history), 1))})
    for chosen in generations:
        is_inherited[_hand_down(panel, history, old[chosen], new[chosen], links.where(chosen))] = True
    return replace(panel, carried=panel.carried | {INHERITED: np.where(is_inherited[:, None], history, np.nan)})


def _hand_down(panel: Panel, history: np.ndarray, old: np.ndarray, new: np.ndarray, links: Links) -> np.ndarray:
    """Write one generation into the panel and its N×(C+1) `history`. Returns the rows that now hold others' sales."""
    np.logical_or.at(panel.was_negative, new, panel.was_negative[old])
    heirs, firsts = np.unique(new, return_index=True)
    panel.static[heirs] = np.where(np.isnan(panel.static[heirs]), panel.static[old[firsts]], panel.static[heirs])

    lengths = np.minimum(panel.lengths[old], panel.start[new] + panel.lengths[new] - panel.start[old]).clip(0)
    link = np.repeat(np.arange(len(old)), lengths)
    steps = ranges(panel.start[old], lengths)
    source = ranges(panel.offsets[old], lengths)
    rows = (panel.offsets[new] - panel.start[new])[link] + steps
    is_ahead = steps > panel.origin[new][link]
    is_seen = ~np.isnan(history[source, :-1]) & (~is_ahead & (steps <= links.until[link]))[:, None]

    # What a successor has sold goes with its own covariates, and a plan of its own is complete.
    takes_past = is_seen.any(axis=1) & np.isnan(panel.targets[rows]).all(axis=1)
    takes_row = (takes_past | ~panel.present[rows]) & (takes_past | panel.present[source])
    taken = np.flatnonzero(takes_row)
    taken = taken[np.unique(rows[taken], return_index=True)[1]]
    own = panel.covariates[rows[taken]]
    panel.covariates[rows[taken]] = np.where(
        is_ahead[taken, None] & ~np.isnan(own), own, panel.covariates[source[taken]]
    )
    panel.present[rows[taken]] = panel.present[source[taken]]

    # A gap in one predecessor is a gap in the sum, or it would pass for a dip.
    counts = np.pad(is_seen.cumsum(axis=0), ((1, 0), (0, 0)))
    edges = offsets_of(lengths)
    is_within = (counts[1:] > counts[edges[link]]) & (counts[:-1] < counts[edges[link + 1]])
    place, target = np.nonzero(is_within)
    cells = rows[place], target
    history[cells] = np.nan_to_num(history[cells])
    np.add.at(history, cells, history[source[place], target] * links.share[link[place]])
    np.maximum.at(history[:, -1], rows[place], history[source[place], -1])

    is_alike = np.isclose(panel.covariates[rows], panel.covariates[source], rtol=0, atol=0, equal_nan=True).all(axis=1)
    is_mixed = panel.carried[IS_MIXED][:, 0]
    is_mixed[rows[is_seen.any(axis=1) & (~is_alike | (is_mixed[source] > 0))]] = 1
    return rows[place]
