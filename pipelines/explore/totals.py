"""The totals' histories and their parts. A run stores neither, so they are gathered from the input."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ..core.panel import COMPARE, LOST, Panel, offsets_of
from ..forecast.forecaster.sums import SERIES
from ..forecast.inputs.config import ForecastConfig
from ..forecast.inputs.selling import has_ended
from ..forecast.inputs.status import SKIPPED
from .entries import Entries
from .history import History
from .misses import POINT, summed
from .published import total_keys

MOST_CELLS = 8_000_000
MOST_STEPS = 2000


def empty_totals(entries: Entries, origin: int, config: ForecastConfig) -> Panel:
    """A panel for the totals' histories up to the origin. The more totals there are, the fewer steps each gets."""
    key, targets = np.sort(entries.key[~entries.at(SERIES)]), entries.status.shape[1]
    widths = {LOST: targets * bool(config.data.stockout), COMPARE: len(config.data.compare)}
    steps = int(np.clip(MOST_CELLS // max(len(key) * (targets + sum(widths.values())), 1), 1, MOST_STEPS))
    length = steps + config.horizon * bool(config.data.compare)
    rows = len(key) * length
    return Panel(
        ids={},
        key=key,
        start=np.full(len(key), origin - steps + 1),
        origin=np.full(len(key), origin),
        offsets=offsets_of(np.full(len(key), length)),
        targets=np.full((rows, targets), np.nan),
        covariates=np.empty((rows, 0)),
        static=np.empty((len(key), 0)),
        was_negative=np.zeros((len(key), targets), bool),
        repairs={},
        present=np.ones(rows, bool),
        carried={role: np.full((rows, width), np.nan) for role, width in widths.items() if width},
    )


def totals_of(entries: Entries, panel: Panel, statics: dict[str, pa.Array]) -> list[np.ndarray]:
    """For each level of totals, the key of the total that each series of the panel belongs to."""
    entry = entries.places(panel.key)
    labels = {name: column.take(entry.clip(0)) for name, column in entries.labels.items()} | statics
    blank = pa.nulls(len(panel), pa.string())
    return [
        total_keys(pa.repeat(level, len(panel)), [labels[name] if name in columns else blank for name in labels])
        for level, columns in list(entries.levels.items())[1:]
    ]


def add_to_totals(
    totals: Panel, entries: Entries, panel: Panel, recent: Panel, belonging: list[np.ndarray], config: ForecastConfig
) -> None:
    """Add the panel's sales and compared forecasts, and what its `recent` steps have lost, to the series' totals.

    A series that was skipped is left out, unless it has ended as planned: its sales were as real as its successor's.
    """
    has_forecast = entries.status[entries.places(panel.key)] != SKIPPED
    counted = _is_part(entries, panel.key)[:, None] & (has_forecast | has_ended(panel)[:, None])

    def add(sums: np.ndarray, source: Panel, values: np.ndarray, is_counted: np.ndarray) -> None:
        flat = sums.reshape(-1)
        place = source.steps() - totals.start[0]
        series = np.repeat(np.arange(len(source)), source.lengths)
        is_inside = (place >= 0) & (place < totals.lengths[0])
        row, column = np.nonzero(is_counted[series] & ~np.isnan(values) & is_inside[:, None])
        for keys in belonging:
            total = np.searchsorted(totals.key, keys).clip(max=len(totals) - 1)
            known = (totals.key[total] == keys)[series[row]]
            cells = ((totals.offsets[total][series[row]] + place[row]) * values.shape[1] + column)[known]
            flat[cells] = np.nan_to_num(flat[cells])
            np.add.at(flat, cells, values[row, column][known])

    add(totals.targets, panel, panel.targets, counted)
    if LOST in recent.carried:
        add(totals.carried[LOST], recent, recent.carried[LOST], counted)
    if compare := config.data.compare:
        targets = [config.data.targets.index(config.data.target_compared(name)) for name in compare]
        add(totals.carried[COMPARE], panel, panel.carried[COMPARE], counted[:, targets])


def misses_of_totals(entries: Entries, misses: pa.Table, belonging: list[np.ndarray]) -> Iterator[pa.Table]:
    """The parts' misses, summed for each level of totals.

    A total's own forecast would not do, as it holds the parts whose values are still to come.
    """
    parts = misses.filter(_is_part(entries, misses["key"].to_numpy()))
    rows = parts.select(["run", "target", "at", "score", "actual"]).append_column("miss", parts["part_miss"])
    for keys in belonging:
        yield summed(rows.append_column("key", [keys[parts["series"].to_numpy()]]))


def reasons_of_totals(edits: pa.Table, panel: Panel, belonging: list[np.ndarray]) -> Iterator[pa.Table]:
    """Each reason for which some part of a total was edited, once for each point."""
    edits = edits.filter(np.isin(edits["key"].to_numpy(), panel.key))
    series = np.searchsorted(panel.key, edits["key"].to_numpy())
    for keys in belonging:
        rows = edits.drop_columns("key").append_column("key", [keys[series]])
        yield rows.group_by([*POINT, "reason"], use_threads=False).aggregate([])


def static_labels(history: History, panel: Panel) -> dict[str, pa.Array]:
    """The series' texts in the static columns that group totals."""
    static = history.spec.scope.data.static
    return {name: history.texts(name, panel.static[:, i]) for i, name in enumerate(static) if name in history.spellings}


def with_static_labels(entries: Entries, found: list[tuple[np.ndarray, dict[str, pa.Array]]]) -> Entries:
    """`found` has the keys and the static labels of each bucket's series."""
    if not found:
        return entries
    entry, source = entries.places(np.concatenate([keys for keys, _ in found])), np.arange(len(entries.key))
    source[entry[entry >= 0]] = len(source) + np.flatnonzero(entry >= 0)
    filled = {
        name: pa.concat_arrays([entries.labels[name], *(labels[name] for _, labels in found)]).take(source)
        for name in found[0][1]
    }
    return replace(entries, labels=entries.labels | filled)


def _is_part(entries: Entries, keys: np.ndarray) -> np.ndarray:
    return (entries.places(keys) >= 0) & ~np.isin(keys, entries.subtotals)
