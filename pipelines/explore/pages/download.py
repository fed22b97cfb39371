"""One series' rows as CSV that a spreadsheet opens without running anything."""

import csv
import io
import re
from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from ...forecast.inputs.config import OUTPUT_COLUMNS
from ..detail import along, look_up
from ..index import Index
from .drawing import remarks
from .wording import effect_columns

# What a spreadsheet would take for a formula. A plain negative number is harmless.
FORMULA = re.compile(r"(?!-\d+(\.\d+)?\Z)(\s*[=+@-]|[\t\r\n])")


def as_csv(index: Index, entry: int, target: int) -> str:
    detail, data = look_up(index, entry, target), index.published.config.data
    labels, said = index.entries.named(entry), remarks(detail.holidays + detail.events)
    ahead = partial(along, detail.steps, detail.steps[detail.ahead])
    columns: list[tuple[str, Iterable[Any]]] = [
        *(
            (name + "_id" * bool(re.fullmatch(OUTPUT_COLUMNS, name)), [text] * len(detail.steps))
            for name, text in labels.items()
        ),
        (data.time[0] if len(data.time) == 1 else "time", detail.calendar.times(detail.steps).to_pylist()),
        ("target", [data.targets[target]] * len(detail.steps)),
        ("actual", detail.actual),
        *detail.published.items(),
    ]
    if detail.why:
        columns.append(("baseline", ahead(detail.why.baseline)))
        columns += [(f"effect of {name}", ahead(values)) for name, values in effect_columns(index, detail.why)]
    columns += [(f"member {name}", ahead(values)) for name, values in detail.members.items()]
    columns += [(f"forecast from {detail.calendar.label(origin)}", each) for origin, each in detail.earlier.items()]
    columns += [*detail.covariates.items(), ("remark", map(said.get, detail.steps.tolist()))]
    text = io.StringIO()
    # With every cell in quotes, a spreadsheet that splits on semicolons cannot find a formula inside one either.
    writer = csv.writer(text, quoting=csv.QUOTE_ALL)
    writer.writerows(zip(*([_cell(name), *map(_cell, values)] for name, values in columns), strict=True))
    return text.getvalue()


def _cell(value: object) -> str:
    if isinstance(value, str):
        return f"'{value}" if FORMULA.match(value) else value
    return "" if value is None or (isinstance(value, float) and np.isnan(value)) else str(value)
