"""One series' rows as CSV that a spreadsheet opens without running anything."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...forecast.inputs.config import OUTPUT_COLUMNS
from ...forecast.outputs.tables import free_name
from ..detail import Detail, along, look_up
from ..index import Index
from ..sums import sums_of
from .drawing import remarks
from .wording import COMPARED, effect_columns, title_of

# What a spreadsheet would take for a formula. A plain negative number is harmless.
FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[=+@-]|[\t\r\n])")
LETTERS_MARKS_AND_NUMBERS = "LMN"  # Unicode's categories

Columns = list[tuple[str, Collection[Any]]]


def as_csv(index: Index, entry: int, target: int) -> str:
    """A row for each step."""
    detail = look_up(index, entry, target)
    data = index.published.config.data
    said = remarks(detail.holidays + detail.stockouts + detail.edits + detail.events)
    ahead = partial(along, detail.steps, detail.steps[detail.ahead])
    columns: Columns = [
        (data.time[0] if len(data.time) == 1 else "time", _times(detail, detail.steps)),
        ("target", [data.targets[target]] * len(detail.steps)),
        ("actual", detail.actual),
        *detail.published.items(),
        *((COMPARED + name, values) for name, values in detail.compared.items()),
    ]
    read = {"demand": detail.demand, "inherited": detail.inherited}
    columns += [(name, values) for name, values in read.items() if values is not None]
    if detail.why:
        columns.append(("baseline", ahead(detail.why.baseline)))
        columns += [(f"effect of {name}", ahead(values)) for name, values in effect_columns(index, detail)]
    columns += [(f"member {name}", ahead(values)) for name, values in detail.members.items()]
    columns += [(f"forecast from {detail.calendar.label(origin)}", each) for origin, each in detail.earlier.items()]
    columns += [*detail.covariates.items(), ("remark", list(map(said.get, detail.steps.tolist())))]
    return _written(index, entry, target, detail, columns)


def sums_as_csv(index: Index, entry: int, target: int) -> str:
    """A row for each sum over steps. They have a file of their own, or a sum of a column would count them too."""
    detail = look_up(index, entry, target)
    sums = sums_of(index, entry, target, detail)
    columns: Columns = [
        ("sum", [each.name for each in sums]),
        ("from", _times(detail, [each.first for each in sums])),
        ("to", _times(detail, [each.last for each in sums])),
        ("target", [index.published.config.data.targets[target]] * len(sums)),
        *((name, [each.values[name] for each in sums]) for name in ("actual", *detail.published)),
    ]
    return _written(index, entry, target, detail, columns)


def file_name(index: Index, entry: int, target: int, kind: str = "") -> str:
    """Such as store-17-sales-2025-03-06.csv, in the letters of any script."""
    origin = index.calendar.label(index.published.runs[0]["origin_step"])
    parts = [_cut(title_of(index, entry), 140), _cut(index.published.config.data.targets[target], 50), kind, origin]
    kept = (each if unicodedata.category(each)[0] in LETTERS_MARKS_AND_NUMBERS else " " for each in " ".join(parts))
    return f"{'-'.join(''.join(kept).split())}.csv"


def _cut(text: str, most_bytes: int) -> str:
    return text.encode()[:most_bytes].decode(errors="ignore")


def _times(detail: Detail, steps: ArrayLike) -> list[Any]:
    return detail.calendar.times(np.asarray(steps, np.int64)).to_pylist()


def _written(index: Index, entry: int, target: int, detail: Detail, columns: Columns) -> str:
    """With the entry's labels before the columns, and after them which forecast this is."""
    count = len(columns[0][1])
    labels = [
        (name + "_id" * bool(re.fullmatch(OUTPUT_COLUMNS, name)), [text] * count)
        for name, text in index.entries.named(entry).items()
    ]
    facts = {"origin": _times(detail, [detail.origin])[0], "run_id": index.published.runs[0]["run_id"]}
    if not np.isnan(skipped := index.figures.skipped[entry, target]):
        facts["skipped"] = int(skipped)
    columns = [*labels, *columns]
    taken = [name for name, _ in columns]
    columns += [(free_name(name, taken), [fact] * count) for name, fact in facts.items()]
    text = io.StringIO()
    # With every cell in quotes, a spreadsheet that splits on semicolons cannot find a formula inside one either.
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerows(zip(*([_cell(name), *map(_cell, values)] for name, values in columns), strict=True))
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, str):
        return f"'{value}" if FORMULA.match(value) else value
    return "" if value is None or (isinstance(value, float) and np.isnan(value)) else str(value)
