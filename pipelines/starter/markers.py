"""Guessing which values stand for no value, for `data.missing` and `data.status`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..readers.cells.names import words
from ..readers.cells.numbers import is_text, says_invalid, spells_number, tidy
from ..readers.values.column_types import MOST_CODES

NINES = [10**digits - 1 for digits in range(2, 11)]
MARKERS = [*NINES[1:], *(-nines for nines in NINES), 999.9, 9999.9, -99.9, -99.99, -999.9, -999.99, -9999.9]
MARKERS += [-200, -777, -888, -7777, -8888, -32768, -(2**31), 1e20]
SMALL_MARKERS = [-1, -0.99, -0.999, -9, -9.9, -9.99, -9.999]  # these are ordinary values in a column with a sign
SIGN = re.compile(r"[.:*…/x-]+|n[/.]?[dcr]\.?|missing|no data|not available|\[[a-z]\]", re.IGNORECASE)
WORD = re.compile(r"[^\W\d][\D]+")  # a single letter may be an amount, as T is for a trace of rain
STATUS_WORDS = {"status", "quality", "flag", "valid", "validity", "qc", "state"}
VALID = r"(?i)^(valid|gültig)$"


def guess_markers(
    columns: Mapping[str, pa.Array], numbers: Mapping[str, np.ndarray]
) -> tuple[list[float | str], list[str]]:
    """The markers in the columns that `numbers` holds the values of, and notes on those that are in doubt."""
    known = {name: values[np.isfinite(values)].astype(np.float32) for name, values in numbers.items()}
    markers = {marker for values in known.values() for marker in _far_markers(values)}
    notes = []
    for name, values in known.items():
        for marker in _only_negatives(values):
            # `data.missing` holds for all columns, and must not cost another one its true values.
            signed = [other for other in known if _is_true_value(marker, known[other])]
            if not signed:
                markers.add(marker)
            elif marker not in markers:
                where = "" if name in signed else f" That would also mask it in `{signed[0]}`."
                notes.append(f"If {marker} in `{name}` stands for no value, add it to `data.missing`.{where}")
    signs = {sign for name in numbers for sign in signs_in(columns[name])}
    return [*sorted(markers), *sorted(signs)], notes


def _far_markers(values: np.ndarray) -> list[float]:
    """Customary markers that lie far outside the other values."""
    distinct = np.unique(values)
    others = distinct[~np.isin(distinct, np.array(MARKERS, np.float32))]
    if not len(others):
        return []
    found = []
    for marker in _among(MARKERS, distinct):
        distance = max(others.min() - marker, marker - others.max())
        # A lone 999 may be a large order, but no sale is -9999.
        is_plain = marker < -900 or (len(distinct) > 10 and (values == marker).sum() > 1)
        if is_plain and distance > max(abs(marker) / 2, np.ptp(others) / 2):
            found.append(marker)
    return found


def _only_negatives(values: np.ndarray) -> list[float]:
    """The customary markers in a column of amounts that has no other negative value."""
    negatives = np.unique(values[values < 0])
    found = _among([*SMALL_MARKERS, *MARKERS], negatives)
    are_amounts = (values[values > 0] != 1).any()  # and not a code of -1, 0 and 1
    return found if are_amounts and len(found) == len(negatives) else []


def _is_true_value(marker: float, values: np.ndarray) -> bool:
    """Whether it occurs as an ordinary value, such as a frost or one item returned."""
    count = np.count_nonzero(values == np.float32(marker))
    if not count or count == len(values):
        return False
    if marker not in _only_negatives(values):
        return True
    if marker != -1:
        return False
    if (values % 1).any():
        return count == 1 and bool(values[values >= 0].min() < 1)
    # At the thin end of a range of whole numbers, -1 is rarer than its neighbours.
    return bool(count <= max(np.count_nonzero(values == 0), np.count_nonzero(values == 1)))


def _among(markers: list[float], distinct: np.ndarray) -> list[float]:
    return [marker for marker in markers if np.float32(marker) in distinct]


def signs_in(column: pa.Array) -> list[str]:
    """Such as `..` or `ND`, or the one word, such as `closed`, that recurs among many amounts."""
    if not is_text(column.type):
        return []
    texts = column.unique().drop_null()
    texts = texts.filter(tidy(texts).is_valid())
    is_amount = spells_number(texts)
    others = texts.filter(~is_amount).to_pylist()
    signs = list(filter(SIGN.fullmatch, others))
    rest = [text for text in others if text not in signs]
    if len(rest) == 1 and WORD.fullmatch(rest[0]) and is_amount.sum() > MOST_CODES:
        return signs + rest if pc.sum(pc.equal(column, rest[0])).as_py() > 2 else signs
    return signs


def guess_status(spare: Mapping[str, pa.Array], readings: Sequence[str]) -> dict[str, str]:
    """For each of the `readings`, the column that says whether it is valid: one named after it, or a general one."""
    found = {}
    statuses = [name for name, column in spare.items() if _is_status(name, column)]
    for reading in readings:
        subjects = {name: set(words(name)) - STATUS_WORDS - {"is", "data", "reading", "code"} for name in statuses}
        fitting = [name for name, subject in subjects.items() if subject <= set(words(reading))]
        if fitting := fitting or (statuses if len(statuses) == len(readings) == 1 else []):
            found[reading] = max(fitting, key=lambda name: len(subjects[name]))
    return found


def _is_status(name: str, column: pa.Array) -> bool:
    if not STATUS_WORDS & set(words(name)) or len(labels := column.unique().drop_null()) > MOST_CODES:
        return False
    says_valid = pc.any(pc.match_substring_regex(labels.cast(pa.string()), VALID)).as_py()
    return bool(says_valid or says_invalid(labels, name, []).any())
