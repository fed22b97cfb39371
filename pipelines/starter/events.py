"""Recognising a log of orders or of irregular readings, and proposing how to bin it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.calendar import DAY, HOUR, WEEK, YEAR
from ..core.errors import InputError
from ..ingest.frequency import infer_calendar, nearest_frequency
from ..readers.cells.dates import NO_TIME
from ..readers.cells.names import words
from ..readers.cells.time_parts import whole_numbers
from ..readers.values.times import as_text, is_written
from .repeats import series_codes
from .roles import is_id_name

ORDER_WORDS = {"order", "invoice", "transaction", "receipt", "ticket", "booking", "trip", "txn", "basket"}
SUM_WORDS = {"quantity", "qty", "units", "amount", "sales", "revenue", "total", "count", "sold", "volume", "menge"}
RATE_WORDS = {"price", "rate", "discount", "percent", "pct", "rating", "age", "zip", "postal", "lat", "lon", "number"}
PRODUCT_WORDS = {"sku", "product", "products", "item", "items", "article", "stock", "material"}
PLACE_WORDS = {"store", "shop", "branch", "warehouse", "site", "location", "category", "region", "country"}
PERSON_WORDS = {"customer", "client", "user", "member", "email", "phone"}
BINS = {"h": HOUR, "D": DAY, "W": WEEK, "MS": YEAR // 12}
LEAST_BINS = 24


@dataclass(frozen=True)
class Binning:
    keys: dict[str, Any]
    notes: list[str]


def guess_binning(
    columns: dict[str, pa.Array], time: list[str], instants: np.ndarray, ids: list[str], targets: list[str]
) -> Binning | None:
    """None if the table needs no bins. `ids` and `targets` are the guesses for one with a row per series and time."""
    known = instants != NO_TIME
    instants, columns = instants[known], {name: column.filter(known) for name, column in columns.items()}
    distinct = np.unique(instants)
    if len(distinct) < 8:
        return None
    series = series_codes(columns, ids, len(instants))
    order = np.lexsort((instants, series))
    gaps = np.diff(instants[order])[np.diff(series[order]) == 0]
    is_irregular = _is_irregular(distinct)
    is_scattered = len(gaps) < 0.7 * len(instants) or np.mean(gaps == 0) > 0.1
    is_scattered |= (
        any(PERSON_WORDS & set(words(name)) for name in ids) and len(gaps) < 0.1 * len(distinct) * series.max()
    )
    has_orders = any(is_order_number(name, column) for name, column in columns.items() if name not in time)
    sums = amounts_among(targets)
    # If every time has about as many rows, the repeats are more likely series whose id was not found.
    is_uneven = np.ptp(np.unique(instants, return_counts=True)[1]) > 1
    if has_orders or (sums and (is_irregular or (is_scattered and is_uneven))):
        sums = sums or [name for name in targets if not RATE_WORDS & set(words(name))] or targets
        return _orders(
            {name: column for name, column in columns.items() if name not in (*time, *targets)}, instants, sums
        )
    if not is_irregular or not gaps.any():
        return None
    frequency = nearest_frequency(float(np.median(gaps[gaps > 0])))
    note = (
        f"The times are on no regular grid, so readings are averaged to {frequency}, which is near their spacing. "
        "If they are events that add up, set `data.aggregate: sum` and `data.absent: zero`."
    )
    return Binning({"frequency": frequency, "aggregate": "mean"}, [note])


def amounts_among(targets: list[str]) -> list[str]:
    """Those that are named like something that adds up."""
    return [name for name in targets if SUM_WORDS & set(words(name)) and not RATE_WORDS & set(words(name))]


def _is_irregular(times: np.ndarray) -> bool:
    if np.median(np.diff(times)) >= 27 * DAY:  # the error that ingest gives is better advice than bins
        return False
    try:
        calendar = infer_calendar(times[-10_000:], None)
    except InputError:
        _, counts = np.unique(np.diff(times), return_counts=True)
        return bool(counts.max() < 0.9 * len(times)) and (np.diff(times) % HOUR).any().item()
    return calendar.unit == "microsecond" and np.mean(np.diff(calendar.bins(times)) == 1).item() < 0.5


def is_order_number(name: str, column: pa.Array) -> bool:
    named = set(words(name))
    if not named & ORDER_WORDS or len(column.unique()) <= len(column) / 200:
        return False
    if named & {"id", "no", "number", "nr", "ref"} or named in ({"invoice"}, {"receipt"}):
        return True
    if len(named) > 1 or not is_written(column.type):
        return False
    # A bare `Transaction` could be an amount, but an amount does not run through the whole numbers in order.
    steps = np.diff(whole_numbers(as_text(column)))
    changes = steps[steps != 0]
    return len(changes) > 0 and bool(max(np.mean(changes == 1), np.mean(changes == -1)) > 0.8)


def _orders(labels: dict[str, pa.Array], instants: np.ndarray, targets: list[str]) -> Binning:
    sizes = {name: len(column.unique()) for name, column in labels.items()}
    groups = [
        name
        for name, column in labels.items()
        if 1 < sizes[name] <= len(instants) / 10
        and column.null_count < len(column) / 10
        and not (ORDER_WORDS | PERSON_WORDS | RATE_WORDS) & set(words(name))
        and not pa.types.is_temporal(column.type)
    ]

    def rank(name: str) -> tuple[bool, bool, bool]:
        return bool(PRODUCT_WORDS & set(words(name))), bool(PLACE_WORDS & set(words(name))), is_id_name(name)

    ids = [name for name in sorted(groups, key=rank, reverse=True)[:1] if any(rank(name))]
    span, orders_per_series = np.ptp(instants), len(instants) / (sizes[ids[0]] if ids else 1)
    # The shortest bins of which a fair share have an order; hours only if there are too few days.
    fitting = [name for name, size in BINS.items() if span / size >= LEAST_BINS] or ["D"]
    has_hours = (instants % DAY).any()
    fitting = [name for name in fitting if name != "h"] or ["h" if has_hours else "D"]
    frequency = next((name for name in fitting if orders_per_series * BINS[name] / span >= 0.3), fitting[-1])
    notes = [
        f"This looks like a log of orders, so rows are summed to {frequency}, and a step without one is zero. "
        f"Also considered for `data.frequency`: {', '.join(name for name in BINS if name != frequency)}."
    ]
    if others := [f"{name} ({sizes[name]:,} series)" for name in groups if name not in ids]:
        notes.append(f"Also considered for `data.id`: {', '.join(others[:8])}.")
    return Binning({"id": ids, "targets": targets, "frequency": frequency, "aggregate": "sum", "absent": "zero"}, notes)
