"""The row of totals that a spreadsheet puts under a table."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .numbers import is_text

TOTAL = r"(?i)\b((sub)?totaa?l(e|s|es)?|sum|summe|gesamt\w*|average|mean)\b"


def without_totals(ids: list[pa.Array], timeless: np.ndarray) -> list[pa.Array]:
    """The ids, with null in rows that say `Total` and have no time. Such rows are set aside and make no series."""
    if not timeless.any():
        return ids
    is_total = np.zeros(len(timeless), bool)
    for texts in (column.filter(timeless).cast(pa.string()) for column in ids if is_text(column.type)):
        is_total[timeless] |= np.asarray(pc.match_substring_regex(texts, TOTAL).fill_null(False))
    return [pc.if_else(is_total, None, column) for column in ids]


def total_row_warnings(ids: Iterable[pa.Array]) -> list[str]:
    """For a wide table. There a row of totals has times like any other, and only its name hints at what it is."""
    texts = (column.cast(pa.large_binary()) for column in ids if is_text(column.type))
    names = [name for column in texts for name in column.filter(pc.match_substring_regex(column, TOTAL)).to_pylist()]
    if not names:
        return []
    return [
        f"The row `{min(names).decode(errors='replace')[:40]}` is read as a series. If it sums up other rows, "
        "remove it from the table: the key `totals` gives totals that agree with their parts."
    ]
