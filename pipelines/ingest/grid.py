"""Putting the rows of whole series on the time grid. Each row is scattered to its cell, so nothing is sorted."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.data_config import DataConfig
from ..core.limits import require_within
from ..core.panel import COMPARE, STOCKOUT, Panel, offsets_of
from ..readers.cells.dates import NO_TIME
from ..readers.cells.hashing import BLANK, hash_ids
from ..readers.values.rows import observed
from .absence import awaited_rows, is_recent
from .conflicts import require_few_conflicts
from .frequency import off_grid
from .grid_spec import COARSER, GridSpec
from .merge import merge_rows
from .survey import REPAIRS, output_names

NO_STEP = 2**62  # the first step of a series without rows; its negative is the last


@dataclass(frozen=True)
class Placed:
    """Rows with the series and step that each belongs to."""

    series: np.ndarray
    step: np.ndarray
    time: np.ndarray
    values: np.ndarray  # V×rows

    def where(self, keep: np.ndarray) -> "Placed":
        return self if keep.all() else Placed(self.series[keep], self.step[keep], self.time[keep], self.values[:, keep])


def build_panel(rows: pa.Table, spec: GridSpec) -> tuple[Panel, int]:
    """The panel of the series in `rows`, in the order of their keys, and the number of rows that had no id."""
    scope, data = spec.scope, spec.scope.data
    targets, varying = len(data.targets), len(data.values) - len(data.static)
    rows, nameless = _named_rows(rows, spec)
    ids, key, series = _identify(rows, spec)
    count, time, seen = len(key), rows["time"].to_numpy(), observed(rows, data)
    step, on_grid = _steps(time, spec)
    values = np.stack([rows[f"v{index}"].to_numpy() for index in range(len(data.values))])
    placed = Placed(series, step, time, values)

    stray, unused = _strays(time, seen, spec)
    repairs = {name: np.zeros((count, targets), np.int64) for name in REPAIRS if name != "unmatched"}
    if spec.early_series:  # their known-future values still count
        stray |= seen & (step > spec.origin)
    repairs["set_aside"] += np.bincount(series[stray], minlength=count)[:, None]

    origin = np.full(count, spec.origin)
    if scope.per_series:
        last = _last_steps(placed.where(seen & ~unused), count)
        origin = np.where(last == -NO_STEP, origin, np.minimum(last, origin))
    if scope.to_last_row:
        last = _last_steps(placed.where(~unused), count)
        origin = np.where(last == -NO_STEP, origin, last)
    ahead = step - origin[series]
    unused |= ahead > scope.ahead
    static = _static(placed.where(~unused) if data.static else placed, varying, count)
    old = ~unused & (ahead <= -spec.history) if spec.history else np.zeros_like(unused)
    used = ~unused & ~old & ((ahead <= 0) | bool(data.known_ahead))
    if not on_grid.all():
        filled = seen | np.isfinite(values[[data.values.index(name) for name in data.future]]).any(axis=0)
        if (faults := used & ~on_grid & filled).any():
            raise off_grid(spec.calendar, int(time[faults].max()))
        used &= on_grid

    before, kept = placed.where(old), placed.where(used)
    start, lengths = _extent(kept, before, origin, spec)
    require_within("steps of history", lengths.max(initial=0), COARSER)
    require_within("grid cells in one block", float(lengths.sum()) * varying, COARSER)
    was_negative = np.zeros((count, targets), bool)
    target, row = np.nonzero((before.values[:targets] < 0) & np.isfinite(before.values[:targets]))
    was_negative[before.series[row], target] = True

    size = int(lengths.sum())
    grids = np.full((size, targets), np.nan), np.full((size, len(data.past) + len(data.future)), np.nan)
    present = np.zeros(size, bool)
    panel = Panel(ids, key, start, origin, offsets_of(lengths), *grids, static, was_negative, repairs, present)
    panel = replace(panel, carried=empty_carried(size, data))
    _fill(panel, kept, spec)
    return panel, nameless


def empty_carried(rows: int, data: DataConfig) -> dict[str, np.ndarray]:
    widths = {STOCKOUT: int(bool(data.stockout)), COMPARE: len(data.compare)}
    return {role: np.full((rows, width), np.nan) for role, width in widths.items() if width}


def varying_columns(panel: Panel, data: DataConfig) -> dict[str, np.ndarray]:
    """A view of each column that changes over time, in the order of `data.values`."""
    tables = [panel.targets, panel.covariates, *panel.carried.values()]
    return dict(zip(data.values, (column for table in tables for column in table.T), strict=False))


def _named_rows(rows: pa.Table, spec: GridSpec) -> tuple[pa.Table, int]:
    total = len(rows)
    if any(column.null_count for column in rows.columns):  # only ids can be null
        rows = rows.drop_null()
    nameless = total - len(rows)
    if spec.hides_future and spec.scope.data.known_ahead:  # a series that starts after those steps does not exist yet
        end = spec.calendar.instants(np.array([spec.origin + spec.scope.ahead + 1]))[0]
        rows = rows.filter(pc.less(rows["time"], end))
    return rows, nameless


def _identify(rows: pa.Table, spec: GridSpec) -> tuple[dict[str, pa.Array], np.ndarray, np.ndarray]:
    """The ids and keys of the series, and the series of each row. Ids are compared, so equal keys merge nothing."""
    columns = [rows[f"id{index}"].combine_chunks() for index in range(len(spec.column_types.id_types))]
    codes, count = np.zeros(len(rows), np.int64), min(len(rows), 1)
    for column in columns:
        distinct = column.dictionary_encode()
        if count > 1:
            distinct = pa.array(codes * len(distinct.dictionary) + distinct.indices.to_numpy()).dictionary_encode()
        codes, count = distinct.indices.to_numpy().astype(np.int64), len(distinct.dictionary)
    example = np.zeros(count, np.int64)
    example[codes] = np.arange(len(rows))
    key = hash_ids([column.take(example) for column in columns], count)
    order = np.argsort(key)
    ids = [column.take(example[order]) for column in columns]
    ids = [
        column.dictionary_encode() if pa.types.is_dictionary(kind) else column
        for column, kind in zip(ids, spec.column_types.id_types, strict=True)
    ]
    return dict(zip(output_names(spec.scope)[0], ids, strict=True)), key[order], np.argsort(order)[codes]


def _steps(time: np.ndarray, spec: GridSpec) -> tuple[np.ndarray, np.ndarray]:
    """Each row's step, and whether its time is on the grid. Under `data.aggregate` every time counts as on it."""
    distinct = pa.array(time).dictionary_encode()
    instants, codes = distinct.dictionary.to_numpy(), distinct.indices.to_numpy()
    instants = np.where(instants == NO_TIME, spec.earliest, instants)
    on_grid = np.ones(len(instants), bool) if spec.scope.data.aggregate else spec.calendar.holds(instants)
    return spec.calendar.bins(instants).take(codes), np.ones(len(time), bool) if on_grid.all() else on_grid.take(codes)


def _strays(time: np.ndarray, seen: np.ndarray, spec: GridSpec) -> tuple[np.ndarray, np.ndarray]:
    """The rows that count as set aside; and those again, with the empty rows that lie too far out to be kept."""
    span = spec.latest - spec.earliest
    stray = (time == NO_TIME) | (seen & (time > spec.latest))
    unused = stray.copy()
    if not spec.is_cut:
        stray |= seen & (time < spec.earliest)
        unused = stray | (time < spec.earliest - span - spec.calendar.duration)
    if spec.scope.to_last_row:
        unused |= time > spec.latest + span + spec.calendar.duration
    return stray, unused


def _first_steps(rows: Placed, count: int) -> np.ndarray:
    steps = np.full(count, NO_STEP)
    np.minimum.at(steps, rows.series, rows.step)
    return steps


def _last_steps(rows: Placed, count: int) -> np.ndarray:
    steps = np.full(count, -NO_STEP)
    np.maximum.at(steps, rows.series, rows.step)
    return steps


def _extent(kept: Placed, before: Placed, origin: np.ndarray, spec: GridSpec) -> tuple[np.ndarray, np.ndarray]:
    """The first step and the length of each series."""
    start, end = _first_steps(kept, len(origin)), _last_steps(kept, len(origin))
    start[start == NO_STEP] = origin[start == NO_STEP] + 1
    if spec.history:
        start[before.series] = origin[before.series] - spec.history + 1
    if spec.scope.data.absent == "zero":
        end = np.maximum(end, origin)
    return start, np.maximum(end - start + 1, 0)


def _static(rows: Placed, first: int, count: int) -> np.ndarray:
    """Each series' latest value of each static column."""
    static = np.full((len(rows.values) - first, count), np.nan)
    for column, values in zip(static, rows.values[first:], strict=True):
        time, latest = np.where(np.isfinite(values), rows.time, NO_TIME), np.full(count, NO_TIME + 1)
        np.maximum.at(latest, rows.series, time)
        chosen = time == latest[rows.series]
        np.fmax.at(column, rows.series[chosen], values[chosen])
    return np.ascontiguousarray(static.T)


def _fill(panel: Panel, rows: Placed, spec: GridSpec) -> None:
    """Write the values into the empty panel, and count the repairs."""
    data, repairs = spec.scope.data, panel.repairs
    targets = len(data.targets)
    columns = varying_columns(panel, data)
    values = rows.values[: len(columns)]
    if data.known_ahead:
        unknown = [name not in data.known_ahead for name in columns]
        values[np.ix_(unknown, rows.step > panel.origin[rows.series])] = np.nan
    if (invalid := np.isinf(values)).any():
        target, row = np.nonzero(invalid[:targets])
        np.add.at(repairs["invalid"], (rows.series[row], target), 1)
        values[invalid] = np.nan
    cells = rows.step + (panel.offsets[:-1] - panel.start)[rows.series]
    for column, filled in zip(columns.values(), values, strict=True):
        column[cells] = filled
    panel.present[cells] = True
    if np.count_nonzero(panel.present) < len(cells):
        shared = np.bincount(cells)[cells] > 1
        _merge(panel, cells[shared], rows.time[shared], values[:, shared].T, spec)
    for place, name in enumerate(data.future, len(data.past)):
        if name in spec.column_types.categorical:
            panel.covariates[panel.present & np.isnan(panel.covariates[:, place]), place] = BLANK
    is_whole = _mask_partial_bins(panel, rows, spec)
    repairs["observed"] += panel.sum_by_series(~np.isnan(panel.targets))
    if data.absent == "zero":
        absent = ~panel.present & is_whole & (panel.steps() <= np.repeat(panel.origin, panel.lengths))
        past_rows = rows.where(rows.step <= panel.origin[rows.series]) if data.known_ahead else rows
        last_row = _last_steps(past_rows, len(panel))
        absent[awaited_rows(panel, last_row, spec.calendar)] = False
        panel.targets[absent] = 0
        repairs["zero_filled"] += panel.sum_by_series(absent[:, None])
    expected = np.maximum(panel.origin - panel.start + 1, 0)[:, None]
    repairs["missing"] += expected - repairs["observed"] - repairs["zero_filled"]
    fill_empty_shelves(panel)


def fill_empty_shelves(panel: Panel) -> None:
    """A blank at a step that was out of stock is a zero: the series has neither ended, nor is it late."""
    if STOCKOUT in panel.carried:
        has_target = np.repeat(panel.repairs["observed"] > 0, panel.lengths, axis=0)
        panel.targets[panel.is_out[:, None] & has_target & np.isnan(panel.targets)] = 0


def _mask_partial_bins(panel: Panel, rows: Placed, spec: GridSpec) -> np.ndarray:
    """Mask the sums of bins that the readings cover only in part. Returns which rows of the panel are whole."""
    if not spec.coverage and not spec.incomplete:
        return np.array(True)
    is_partial = np.isin(panel.steps(), spec.incomplete)
    if spec.coverage:
        rows = rows.where(~np.isnan(rows.values[: panel.targets.shape[1]]).all(axis=0))
        readings = np.bincount(rows.series, minlength=len(panel))
        series, by_time = np.flatnonzero(readings), replace(rows, step=rows.time)
        first, last = _first_steps(by_time, len(panel))[series], _last_steps(by_time, len(panel))[series]
        steps = spec.calendar.bins(np.stack([first, last]))
        is_cut = spec.coverage.of_series(spec.calendar, first, last, readings[series])
        if spec.scope.data.absent == "zero":  # only rows that are late cut a bin short
            is_cut[0] = False
            is_cut[1] &= is_recent(panel.origin[series] - steps[1], spec.calendar)
        is_partial[((panel.offsets[:-1] - panel.start)[series] + steps)[is_cut]] = True
    panel.repairs["incomplete"] += panel.sum_by_series(is_partial[:, None] & ~np.isnan(panel.targets))
    panel.targets[is_partial] = np.nan
    return ~is_partial


def _merge(panel: Panel, cells: np.ndarray, times: np.ndarray, values: np.ndarray, spec: GridSpec) -> None:
    data, targets = spec.scope.data, len(spec.scope.data.targets)
    columns = varying_columns(panel, data)
    merged = merge_rows(cells, times, values, data, list(columns), spec.column_types.categorical)
    for column, filled in zip(columns.values(), merged.values.T, strict=True):
        column[merged.cells] = filled
    series = np.searchsorted(panel.offsets, merged.cells, side="right") - 1
    if data.aggregate:
        np.add.at(panel.repairs["binned"], series, merged.rows[:, None])
        return
    np.add.at(panel.repairs["duplicates"], series, merged.equal[:, None])
    np.add.at(panel.repairs["conflicts"], series, merged.conflicts[:, :targets])
    require_few_conflicts(panel, merged, series, spec)
