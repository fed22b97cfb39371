"""Telling a folder of several tables, such as sales, a calendar and stores, from a folder of parts of one."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from glob import escape
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.errors import InputError
from ..core.storage import locate
from ..readers.cells.dates import NO_TIME, parse_in_any_order
from ..readers.cells.names import fold
from ..readers.formats.file import File
from ..readers.layout.files import list_files
from ..readers.layout.reader import Request
from ..readers.source import open_readers
from . import roles
from .carried import Carried, could_forecast, is_forecast_name, stock_flags, target_among
from .covariates import is_covariate_name, is_demand_name, is_fixed, is_weather_name
from .guess import Guess, guess_table
from .markers import guess_markers
from .preview import Preview, preview
from .repeats import series_codes
from .time_roles import instants_of, time_columns

MOST_NAMES = 200  # of files, apart from their digits. A folder with more is taken for parts of one table
MOST_TABLES = 12

Entries = dict[str, list[File]]  # by the name of the file or subfolder that lies directly in the folder


@dataclass(frozen=True)
class Table:
    """Files with the same columns."""

    entries: Entries
    seen: Preview
    guess: Guess | None  # None if it has nothing to forecast

    @property
    def name(self) -> str:
        return next(iter(self.entries))

    @property
    def keys(self) -> dict[str, Any]:
        return {"id": [], "time": [], "targets": []} | (self.guess.keys if self.guess else {})

    def has(self, name: str) -> bool:
        return fold(name) in map(fold, self.seen.columns)


def guess_data(location: str) -> Guess:
    """The `data` section for a file, a glob, or a folder of one or several tables."""
    files = list_files(location).files
    tables = _tables(location, files)
    main = max((table for table in tables if table.guess), key=_rank_as_main, default=None)
    sides = [table for table in tables if main and table is not main and not _is_part(table, main)]
    if not main or all(_has_further_targets(table, main) for table in sides):
        return guess_table(preview(location, files), location)

    apart = {name for table in sides for name in table.entries}
    parts = {name: files for table in tables for name, files in table.entries.items() if name not in apart}
    if parts != main.entries:
        seen = preview(location, _files(parts))
        main = Table(parts, seen, guess_table(seen, location))
    return _with_joins(main, sides, location.rstrip("/"))


def _tables(location: str, files: Sequence[File]) -> list[Table]:
    """Nothing if `location` is no folder, or if all its files have the same columns."""
    root = locate(location)[1].rstrip("/") + "/"
    families: dict[str, Entries] = defaultdict(dict)
    for file in files:
        entry = file.path.removeprefix(root).partition("/")[0]
        if not file.path.startswith(root) or "=" in entry:
            return []
        families[re.sub(r"\d+", "", entry)].setdefault(entry, []).append(file)
    if not 1 < len(families) <= MOST_NAMES:
        return []
    by_header: dict[frozenset[str], Entries] = defaultdict(dict)
    try:
        for entries in families.values():
            for reader in open_readers(location, _files(entries)[-1:], Request()):
                by_header[frozenset(map(fold, reader.names))] |= entries
        if not 1 < len(by_header) <= MOST_TABLES:
            return []
        return [_table(location, entries) for entries in by_header.values()]
    except InputError:  # such as a sheet to be chosen. Read as one table, the folder gives its own error or none
        return []


def _table(location: str, entries: Entries) -> Table:
    seen = preview(location, _files(entries))
    try:
        return Table(entries, seen, guess_table(seen, location))
    except InputError:
        return Table(entries, seen, None)


def _files(entries: Entries) -> list[File]:
    return [file for name in sorted(entries) for file in entries[name]]


def _rank_as_main(table: Table) -> tuple[bool, bool, bool, int]:
    targets = table.keys["targets"]
    is_wide = "layout" in table.keys
    return is_wide, any(map(is_demand_name, targets)), _has_measures(table), table.seen.rows


def _has_measures(table: Table) -> bool:
    """Whether it has more to forecast than flags, prices and the weather."""
    if "layout" in table.keys or "count" in table.keys:
        return True
    numbers = roles.guess_numbers({name: table.seen.columns[name] for name in table.keys["targets"]}, None)
    return any(roles.is_measured(name, values) and not is_covariate_name(name) for name, values in numbers.items())


def _has_all_keys(table: Table, main: Table) -> bool:
    return all(map(table.has, [*main.keys["id"], *main.keys["time"]]))


def _is_part(table: Table, main: Table) -> bool:
    """A part may have gained or lost a column. One that holds the rows of the horizon has no target."""
    if "layout" in table.keys or table.has(main.keys["targets"][0]):
        return True
    keys = len(main.keys["id"]) + len(main.keys["time"])
    shared = sum(map(main.has, table.seen.columns))
    return _has_all_keys(table, main) and shared - keys >= len(table.seen.columns) - shared


def _has_further_targets(table: Table, main: Table) -> bool:
    """As when each measure has a file of its own. Such files are read as one table."""
    return _has_all_keys(table, main) and (_has_measures(table) or not _has_measures(main))


def _with_joins(main: Table, sides: list[Table], folder: str) -> Guess:
    def joining_rank(table: Table) -> tuple[bool, bool]:
        """Lists of items go first, as a calendar may be matched on a region that one of them gives."""
        return table.has(main.keys["time"][0]), not any(map(table.has, main.keys["id"]))

    assert main.guess
    guess = main.guess
    joins: list[str] = []
    is_any_left_out = False
    for table in sorted(sides, key=joining_rank):
        try:
            guess = _with_columns_of(table, main, guess)
            joins += [f"{folder}/{name}" for name in table.entries]
        except InputError as error:
            guess = replace(guess, notes=[*guess.notes, f"{table.name} is not joined: {error}"])
            is_any_left_out = True
    path = _main_path(folder, list(main.entries), is_any_left_out)
    keys = {"path": path, "join": sorted(joins)} | {key: value for key, value in guess.keys.items() if key != "path"}
    return replace(guess, keys={key: value for key, value in keys.items() if value})


def _main_path(folder: str, names: list[str], is_any_left_out: bool) -> str:
    """One that also takes in later parts, if the names are numbered. Joined files are never read as parts."""
    if len(names) == 1 and not re.search(r"\d", names[0]):
        return f"{folder}/{names[0]}"
    patterns = {re.sub(r"\d+", "*", escape(name)) for name in names}
    return f"{folder}/{patterns.pop()}" if is_any_left_out and len(patterns) == 1 else folder


def _with_columns_of(table: Table, main: Table, guess: Guess) -> Guess:
    """The guess with the table's columns in their roles. An InputError says why the table cannot be joined."""
    static = guess.keys.get("static", [])
    series = series_codes(main.seen.columns, main.keys["id"], main.seen.rows)
    fixed = [name for name in guess.unused if main.has(name) and is_fixed(main.seen.columns[name], series)]
    columns = {fold(name): column for name, column in table.seen.columns.items()}
    matched = [name for name in (*main.keys["id"], *main.keys["time"], *static) if table.has(name)]
    if not _are_unique(columns, matched):
        matched += filter(table.has, fixed)
    if not matched:
        wanted = ", ".join([*main.keys["id"], *main.keys["time"]])
        raise InputError(f"it has none of the columns {wanted}. Name its keys so, and list it under `data.join`.")
    if not _are_unique(columns, matched):
        raise InputError(f"it has several rows for the same {', '.join(matched)}. Name its keys as in {main.name}.")

    time = {name: columns[fold(name)] for name in main.keys["time"] if name in matched}
    taken = [*matched, *guess.keys.get("past", []), *guess.keys.get("future", [])]
    own = {name: column for name, column in table.seen.columns.items() if fold(name) not in map(fold, taken)}
    own = {name: column for name, column in own.items() if not main.has(name)}
    numbers = roles.guess_numbers(own, table.seen.delimiter)
    useful = _useful(own, numbers)
    keys = dict(guess.keys)
    keys["static"] = [*static, *(name for name in matched if name in fixed)]
    carried = _carried(own, numbers, main) if time else Carried()
    carried_keys, remarks = carried.keys(main.keys["targets"])
    keys["stockout"] = keys.get("stockout") or carried_keys["stockout"]
    keys["compare"] = [*keys.get("compare", []), *carried_keys["compare"]]
    useful = [name for name in useful if name not in carried.names]
    if not (useful or keys["stockout"] in own or carried_keys["compare"]):
        raise InputError(" ".join(["none of its columns looks like a covariate.", *remarks]))
    ends = _ends_ahead(time, {name: numbers.get(name) for name in useful}, main) if time else {}
    for name in useful:
        role = "future" if name in ends else "past" if time else "static"
        keys[role] = [*keys.get(role, []), name]
    markers, _ = guess_markers(own, {name: numbers[name] for name in useful if name in numbers})
    notes = [f"{table.name} is joined on {', '.join(matched)}.", *remarks]
    if new := [str(marker) for marker in markers if marker not in keys.get("missing", [])]:
        notes.append(f"If {', '.join(new)} in {table.name} stands for no value, add it to `data.missing`.")
    used = [*useful, *keys["static"], *keys["compare"], keys["stockout"]]
    unused = [name for name in (*guess.unused, *own) if name not in used]
    known_until = min([*ends.values(), *filter(None, [guess.known_until])], default=None)
    return replace(guess, keys=keys, unused=unused, notes=guess.notes + notes, known_until=known_until)


def _carried(columns: dict[str, pa.Array], numbers: dict[str, np.ndarray], main: Table) -> Carried:
    """The rows of two tables are not matched yet, so a forecast is known only by its name and its level."""
    targets = {name: main.seen.columns[name] for name in main.keys["targets"] if name in main.seen.columns}
    actuals = roles.guess_numbers(targets, main.seen.delimiter)
    compared = {}
    for name in filter(is_forecast_name, numbers):
        if likely := [each for each, actual in actuals.items() if could_forecast(name, numbers[name], each, actual)]:
            compared[name] = target_among(name, likely)
    return Carried(compared, *stock_flags(columns))


def _are_unique(columns: dict[str, pa.Array], keys: list[str]) -> bool:
    """Whether rows with the same keys are equal. The names of `columns` are folded."""
    rows = len(next(iter(columns.values())))
    by_keys = series_codes(columns, [fold(name) for name in keys], rows)
    return bool(by_keys.max() == series_codes(columns, list(columns), rows).max())


def _useful(columns: dict[str, pa.Array], numbers: dict[str, np.ndarray]) -> list[str]:
    """Without row numbers, names, further dates and what the time says already."""
    dates = time_columns(columns)
    useful = []
    for name, column in columns.items():
        is_name = name not in numbers and len(column.unique()) == len(column) > 2
        if not (is_name or name in dates or roles.is_calendar_name(name) or roles.is_row_number(name, column)):
            useful.append(name)
    return useful


def _ends_ahead(time: dict[str, pa.Array], values: dict[str, np.ndarray | None], main: Table) -> dict[str, int]:
    """The last instant of each column that goes on after the targets. A label (None) or a rare amount may be blank."""
    instants = instants_of(time, list(time))
    main_end = _last_observed(main)
    ends = {}
    for name, numbers in values.items():
        end = instants.max()
        if numbers is not None and np.isfinite(numbers).mean() > 0.5:
            end = instants[np.isfinite(numbers)].max()
        # The targets of a large table may go on beyond the rows that were looked at, and the weather with them.
        is_in_doubt = is_weather_name(name) and not main.seen.is_whole
        if NO_TIME < main_end < end and not is_in_doubt:
            ends[name] = int(end)
    return ends


def _last_observed(main: Table) -> int:
    columns = main.seen.columns
    if "layout" in main.keys:
        return int(parse_in_any_order(pa.array(list(columns))).max())
    is_observed = np.asarray(columns[main.keys["time" if "count" in main.keys else "targets"][0]].is_valid())
    return int(instants_of(columns, main.keys["time"])[is_observed].max(initial=NO_TIME))
