"""The `data` section of a config, guessed from a preview of the data."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import InputError
from ..core.storage import redact
from ..readers.cells.numbers import is_text
from . import roles
from .carried import Carried, guess_carried, is_forecast_name
from .covariates import guess_covariates, is_demand_name, without_weather
from .events import amounts_among, guess_binning, is_order_number
from .layouts import Wide, free_name, guess_wide
from .markers import guess_markers, guess_status
from .preview import Preview
from .repeats import are_copies, changing_labels, series_codes
from .time_roles import dated_rows, decimal_years, guess_time, instants_of, time_columns, time_ranks

MOST_TARGETS = 50
MOST_WIDE_CELLS = 1_000_000


@dataclass(frozen=True)
class Guess:
    keys: dict[str, Any]
    unused: list[str]  # columns
    notes: list[str]  # on what was guessed, and what else was considered
    covariates: dict[str, list[str]] = field(default_factory=dict)  # columns that look like them, by role
    known_until: int | None = None  # the instant up to which joined tables give the known-future values


def guess_table(seen: Preview, location: str) -> Guess:
    wide = guess_wide(seen.columns)
    guess = _guess_wide(seen, wide) if wide else _guess_long(seen, location)
    keys = {"path": location, **seen.keys, **guess.keys}
    return replace(guess, keys={key: value for key, value in keys.items() if value}, notes=seen.notes + guess.notes)


def _guess_long(seen: Preview, location: str) -> Guess:
    time = guess_time(seen.columns)
    dated = dated_rows(seen.columns[time[0]])
    columns = {name: column.filter(dated) for name, column in seen.columns.items()}
    instants = instants_of(columns, time)
    other_times = [name for name in time_columns(columns) if name not in time]
    notes = [f"Also considered for `data.time`: {', '.join(other_times[:8])}."] if other_times else []
    usable = {name: column for name, column in columns.items() if not roles.is_row_number(name, column) or name in time}
    numbers = roles.guess_numbers({name: each for name, each in usable.items() if name not in time}, seen.delimiter)
    for name in decimal_years(numbers, columns[time[0]], instants):
        del usable[name], numbers[name]

    ids = roles.guess_ids(usable, time, numbers)
    numbers = {name: values for name, values in numbers.items() if name not in ids}
    receipts = [name for name, column in usable.items() if name not in time and is_order_number(name, column)]
    if receipts and not any(_is_amount(name, numbers[name]) for name in numbers if name not in receipts):
        count = free_name("rows", columns)
        if binning := guess_binning(usable, time, instants, ids, [count]):
            unused = [name for name in columns if name not in (*binning.keys["id"], *time)]
            notes.append(f"No column holds an amount, so the rows are counted. {receipts[0]} only numbers them.")
            return Guess({"id": [], "time": time, "count": count} | binning.keys, unused, notes + binning.notes)
    if not numbers:
        raise InputError(f"{redact(location)} has no column of numbers to forecast. Found: {', '.join(columns)[:600]}.")
    carried = _guess_carried(usable, numbers, ids, time)
    usable = {name: column for name, column in usable.items() if name not in carried.names}
    numbers = {name: values for name, values in numbers.items() if name in usable}
    measured = without_weather(roles.guess_targets(numbers, []))
    measures = {name: numbers[name] for name in measured}
    ranks = time_ranks(columns, time, instants)
    if labels := changing_labels(columns, ranks, ids, measures):
        ids = [name for name in ids if name not in labels]
        notes.append(f"Rows that differ in {', '.join(labels)} repeat the same numbers, so they count once.")
    series = series_codes(columns, ids, len(ranks))

    keys: dict[str, Any] = {"id": ids, "time": time}
    covariates = {}
    once = _without_copies(roles.combine([series, ranks]), measures)
    readings = {name: column.take(once) for name, column in usable.items()}
    if binning := guess_binning(readings, time, instants[once], ids, measured):
        keys |= {"targets": measured[:MOST_TARGETS]} | binning.keys
        notes += binning.notes
    else:
        targets = without_weather(roles.guess_targets(numbers, [columns[name] for name in ids]))[:MOST_TARGETS]
        future = _known_ahead(numbers, targets, columns[time[0]]) if len(time) == 1 else []
        keys |= {"targets": [name for name in targets if name not in future], "future": future}
        taken = (*ids, *time, *other_times, *targets, *future)
        spare = {name: column for name, column in usable.items() if name not in taken}
        covariates = guess_covariates(spare, numbers, keys["targets"], series)
    carried_keys, remarks = carried.keys(keys["targets"])
    keys |= carried_keys
    values = [*keys["targets"], *keys.get("future", ())]
    keys["missing"], doubts = guess_markers(columns, {name: numbers[name] for name in values})
    unused = [name for name in columns if name not in (*keys["id"], *time, *values, *keys["compare"], keys["stockout"])]
    # In a log of orders, a status such as `failed` is about the order and not about the reading.
    is_log = keys.get("aggregate") == "sum"
    keys["status"] = {} if is_log else guess_status({name: columns[name] for name in unused}, keys["targets"])
    statuses = keys["status"].values()
    unused = [name for name in unused if name not in statuses]
    covariates = {role: [name for name in names if name not in statuses] for role, names in covariates.items()}
    return Guess(keys, unused, notes + remarks + doubts, covariates)


def _guess_carried(
    columns: dict[str, pa.Array], numbers: dict[str, np.ndarray], ids: list[str], time: list[str]
) -> Carried:
    measured = roles.guess_targets(numbers, [columns[name] for name in ids])[:MOST_TARGETS]
    likeliest = sorted(measured, key=lambda name: (is_forecast_name(name), not is_demand_name(name)))
    ahead = _known_ahead(numbers, likeliest, columns[time[0]]) if len(time) == 1 else []
    others = {name: column for name, column in columns.items() if name not in (*ids, *time)}
    carried = guess_carried(others, numbers, likeliest, ahead)
    return carried if numbers.keys() - carried.names else Carried()  # a flag alone is what is to be forecast


def _is_amount(name: str, values: np.ndarray) -> bool:
    """A quantity is one even if it is always 1, which elsewhere would be a flag."""
    return roles.is_measured(name, values) or bool(amounts_among([name]))


def _without_copies(cells: np.ndarray, measures: dict[str, np.ndarray]) -> np.ndarray:
    """The rows that are readings of their own. Copies would pass for a log of orders, and be summed."""
    if not are_copies(cells, measures):
        return np.arange(len(cells))
    return np.sort(np.unique(cells, return_index=True)[1])


def _guess_wide(seen: Preview, wide: Wide) -> Guess:
    timed, lead = {name for names in wide.cells.values() for name in names}, wide.time[:-1]
    has_value = np.logical_or.reduce([np.asarray(seen.columns[name].is_valid()) for name in timed])
    labels = {name: column.filter(has_value) for name, column in seen.columns.items() if name not in timed}
    numbers = roles.guess_numbers(labels, seen.delimiter)
    # Numbers beside the times are totals, coordinates and the like, unless they come first or are named as an id.
    first = next(iter(seen.columns))
    named = {n: each for n, each in labels.items() if n not in numbers or n in (first, *lead) or roles.is_id_name(n)}
    named = {n: each for n, each in named.items() if not roles.is_row_number(n, each)} or named
    one_time = {"": pa.array(np.zeros(has_value.sum()))}  # without a `lead`, each series has one row
    ids = roles.guess_ids(named | one_time, lead or [""], numbers)
    cells = {}
    for target, names in wide.cells.items():
        rows = MOST_WIDE_CELLS // len(names) + 1
        cells[target] = pa.concat_arrays([seen.columns[name][:rows].cast(pa.string()) for name in names])
    values = roles.guess_numbers(cells, seen.delimiter, least=0.3)
    targets = list(values or cells)
    missing, doubts = guess_markers(cells, values)
    keys = {"layout": "wide", "id": ids, "time": wide.time, "targets": targets, "missing": missing}
    return Guess(keys, [name for name in labels if name not in (*ids, *lead)], [wide.note, *doubts])


def _known_ahead(numbers: dict[str, np.ndarray], targets: list[str], time: pa.Array) -> list[str]:
    """Columns that are filled for some times after the first target's last value, unless that target ended long ago."""
    if is_text(time.type) and not pc.all(pc.match_substring_regex(time, r"^\d{4}-\d\d")).as_py():
        return []
    rank = pc.rank(time, tiebreaker="dense").to_numpy().astype(np.int64)
    ends = {name: rank[np.isfinite(values)].max(initial=0) for name, values in numbers.items()}
    end = ends[targets[0]]
    if not 0.7 * rank.max() < end < rank.max() - 2:
        return []
    return [name for name, values in numbers.items() if np.isfinite(values[rank > end]).mean() > 0.9]
