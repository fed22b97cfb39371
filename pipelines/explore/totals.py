"""The totals' histories and their parts. A run stores neither, so they are gathered from the input."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.panel import Panel, offsets_of
from ..forecast.forecaster.sums import SERIES
from ..forecast.inputs.status import SKIPPED
from .entries import Entries
from .history import History
from .published import total_keys

MOST_CELLS = 8_000_000
MOST_STEPS = 2000


def empty_totals(entries: Entries, origin: int) -> Panel:
    """A panel for the totals' histories up to the origin. The more totals there are, the fewer steps each gets."""
    key, targets = np.sort(entries.key[~entries.at(SERIES)]), entries.status.shape[1]
    steps = int(np.clip(MOST_CELLS // max(len(key) * targets, 1), 1, MOST_STEPS))
    rows = len(key) * steps
    return Panel(
        ids={},
        key=key,
        start=np.full(len(key), origin - steps + 1),
        origin=np.full(len(key), origin),
        offsets=offsets_of(np.full(len(key), steps)),
        targets=np.full((rows, targets), np.nan),
        covariates=np.empty((rows, 0)),
        static=np.empty((len(key), 0)),
        was_negative=np.zeros((len(key), targets), bool),
        repairs={},
        present=np.ones(rows, bool),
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


def add_to_totals(totals: Panel, entries: Entries, panel: Panel, belonging: list[np.ndarray]) -> None:
    """Add each observed value of the panel's series, unless they were skipped, to the totals that they belong to."""
    steps = panel.steps()
    series = np.repeat(np.arange(len(panel)), panel.lengths)
    has_forecast = entries.status[entries.places(panel.key)] != SKIPPED
    counted = (_is_part(entries, panel.key)[:, None] & has_forecast)[series] & ~np.isnan(panel.targets)
    row, target = np.nonzero(counted & ((steps >= totals.start[0]) & (steps <= totals.origin[0]))[:, None])
    sums = totals.targets.reshape(-1)
    for keys in belonging:
        total = np.searchsorted(totals.key, keys).clip(max=len(totals) - 1)
        cells = (totals.offsets[total][series[row]] + steps[row] - totals.start[0]) * panel.targets.shape[1] + target
        known = (totals.key[total] == keys)[series[row]]
        sums[cells[known]] = np.nan_to_num(sums[cells[known]])
        np.add.at(sums, cells[known], panel.targets[row, target][known])


def compared_totals(entries: Entries, compared: pa.Table, belonging: list[np.ndarray]) -> Iterator[pa.Table]:
    """From the rows of `with_actuals`, the parts' earlier means and actual values, summed for each level of totals.

    A total's own forecast would not do, as it holds the parts whose values are still to come.
    """
    parts = compared.filter(_is_part(entries, compared["key"].to_numpy()))
    forecast = pc.coalesce(*(parts[name] for name in ("mean", "forecast") if name in parts.column_names))
    rows = parts.select(["run", "target", "at", "actual"]).append_column("forecast", forecast)
    for keys in belonging:
        yield summed(rows.append_column("key", [keys[parts["series"].to_numpy()]]))


def summed(compared: pa.Table) -> pa.Table:
    """One row for each total, run, target and step."""
    groups = compared.group_by(["key", "run", "target", "at"], use_threads=False)
    sums = groups.aggregate([("forecast", "sum"), ("actual", "sum")])
    return sums.rename_columns([name.removesuffix("_sum") for name in sums.column_names])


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
