"""Demand in place of the sales at steps that were out of stock, before anything else reads them.

Each such value is replaced by a draw of what demand may have been, given that it was at least the sales. An expected
value would have no noise, and intervals that are learnt from it would be too narrow.

As in cleaning, a series is read in windows that are counted back from its origin, and each is judged by its own values.
"""

import math
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...core.calendar import YEAR
from ...core.panel import LOST, SOLD, STOCKOUT, Panel
from ...readers.cells.hashing import hash_ids
from ..inputs.clock import to_local
from ..inputs.schema import Schema
from .censored import LEAST_CYCLES, Demand
from .points import Points

CELLS_AT_ONCE = 50_000  # few enough for the cache
MOST_WINDOWS = 4  # of cleaning, that make one here
YEARLY_WAVES = 3
USUAL_WAVE = 0.15  # the size of each, as a logarithm
OFTEN_NEGATIVE = 0.1  # of a series' values. Fewer are refunds


def stockout_window(schema: Schema) -> int:
    """Whole windows of cleaning that hold half a year, so that a shelf is seldom empty for all of one."""
    window = schema.cleaning.window
    if not schema.calendar.has_dates:
        return window
    return window * min(math.ceil(YEAR / 2 / schema.calendar.duration / window), MOST_WINDOWS)


def with_demand(panel: Panel, schema: Schema) -> Panel:
    """The panel then carries what was SOLD and is expected to have been LOST. Rewinding it brings the sales back."""
    if STOCKOUT not in panel.carried or SOLD in panel.carried:
        return panel
    targets = panel.targets.copy()
    lost = np.zeros(targets.shape)
    is_out = panel.is_out
    window = stockout_window(schema)
    lengths = panel.origin - panel.start + 1
    for age in range(0, int(lengths.max(initial=0)), window):
        last = panel.origin - age
        flagged = np.flatnonzero(panel.count(is_out, last - window + 1, last))
        size = max(1, CELLS_AT_ONCE // min(window, int(lengths.max()) - age))
        for part in range(0, len(flagged), size):
            series = flagged[part : part + size]
            length = int(np.clip(lengths[series].max() - age, 2, window))
            points = Points.of_windows(panel.take(series), schema, last[series] + 1 - length, length)
            is_flagged = points.read(points.panel.is_out) == 1
            rows = ((panel.offsets[:-1] - panel.start)[series, None] + points.steps)[is_flagged]
            for target in range(targets.shape[1]):
                expected, demand = _demand(points, target, is_flagged, is_newest=not age)
                lost[rows, target] = expected[is_flagged]
                targets[rows, target] = demand[is_flagged]
    return replace(panel, targets=targets, carried=panel.carried | {SOLD: panel.targets, LOST: lost})


def actuals(panel: Panel, series: np.ndarray, first: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
    """B×length×C each, of a panel `with_demand`: the demand to score against, and the sales where they are only bounds.

    A step at which nothing could be sold says nothing of any forecast, and has no value. One that sold out has, or
    scores would favour forecasts that are too low for busy days.
    """
    demand = panel.gather(panel.targets, series, first, length)
    if SOLD not in panel.carried:
        return demand, np.full(demand.shape, np.nan)
    is_out = panel.gather(panel.carried[STOCKOUT], series, first, length) > 0
    bounds = np.where(is_out, panel.gather(panel.carried[SOLD], series, first, length), np.nan)
    return np.where(bounds == 0, np.nan, demand), bounds


def _demand(points: Points, target: int, is_out: np.ndarray, *, is_newest: bool) -> tuple[np.ndarray, np.ndarray]:
    """S×T each: what is expected to have been lost, and the demand that is drawn."""
    sold = points.read(points.panel.targets[:, target])
    is_out = is_out & ~np.isnan(sold)
    is_signed = (sold < 0).sum(axis=1) > OFTEN_NEGATIVE * np.isfinite(sold).sum(axis=1)
    sales = (sold - np.where(is_signed, np.fmin.reduce(sold, axis=1), 0)[:, None]).clip(0)
    is_telling = (sales > 0) | ((sales == 0) & ~is_out)
    has_begun = np.logical_or.accumulate(is_telling, axis=1)
    # An item that has not yet been on the shelf lost no sale. If that is all there is of it, its zeros must serve.
    demand = np.where(has_begun | (is_newest & ~has_begun[:, -1:]), sold, np.nan)
    expected = np.zeros(sold.shape)
    is_out &= has_begun
    chosen = np.flatnonzero((sales > 0).any(axis=1) & is_out.any(axis=1))
    if not len(chosen):
        return expected, demand

    # Bounds alone set no limit to demand. So a flag that is always set is believed only once the sales are fitted.
    is_always = ~(is_telling & ~is_out).any(axis=1, keepdims=True)
    will_sell = np.logical_or.accumulate(is_telling[:, ::-1], axis=1)[:, ::-1]
    is_bound = is_out & ~(is_always & will_sell)
    sales[~has_begun] = np.nan
    slots = _slots(points.steps[chosen], points.schema)
    model = Demand(sales[chosen], is_bound[chosen], slots, _features(points, is_telling)[chosen])
    row, step = np.nonzero(is_out[chosen])
    cells = chosen[row], step
    expected[cells], drawn = model.lost((row, step), _chances(points.panel.key[cells[0]], points.steps[cells]))
    demand[cells] += drawn
    return expected, demand


def _chances(keys: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Uniform draws that are the same on every night, and for all targets of a series."""
    return ((hash_ids([pa.array(keys), pa.array(steps)], len(keys)) >> 12) + 0.5) / 2**52


def _slots(steps: np.ndarray, schema: Schema) -> dict[int, np.ndarray]:
    local = to_local(schema.calendar, steps)
    return {season: local % season for season in (schema.season, schema.cleaning.long_season) if season > 1}


def _features(points: Points, is_telling: np.ndarray) -> np.ndarray:
    """S×T×K: what is known ahead, and the waves of the year."""
    schema = points.schema
    columns = [points.is_holiday] if schema.holidays else []
    for name, encoding in schema.future.items():
        values = points.values(name)
        if encoding.categories is not None:
            columns += [values == category for category in encoding.categories]
            continue
        seen = np.where(is_telling, values, np.nan)
        low, high = (np.nan_to_num(each.reduce(seen, axis=1, keepdims=True)) for each in (np.fmin, np.fmax))
        middle = np.nansum(seen, axis=1, keepdims=True) / np.isfinite(seen).sum(axis=1, keepdims=True).clip(1)
        columns.append(np.nan_to_num(values.clip(low, high) - middle) / np.where(high > low, high - low, np.inf))
        columns += [np.isnan(values)] if encoding.has_blanks else []
    if "year" in schema.cycles:
        year = schema.calendar.cycles["year"]
        has_years = is_telling.sum(axis=1, keepdims=True) >= LEAST_CYCLES * year
        for number in range(1, YEARLY_WAVES + 1) if has_years.any() else ():
            angle = 2 * np.pi * number * points.steps / year
            columns += [USUAL_WAVE * has_years * wave(angle) for wave in (np.sin, np.cos)]
    return np.stack(columns, axis=-1, dtype=float) if columns else np.zeros((*is_telling.shape, 0))
