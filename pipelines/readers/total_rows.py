"""The row of totals that a spreadsheet puts under a table."""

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
