"""A column that says yes or no for each row."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.errors import InputError
from .numbers import is_marker, is_text, tidy, to_numbers

SET = ["x", "out", "oos", "out of stock", "stockout", "ja", "j", "wahr", "oui", "vrai", "si", "sí", "verdadero"]
NOT_SET = ["in", "in stock", "ok", "nein", "nee", "falsch", "non", "faux", "falso"]
AMOUNT = r"^\d*[.,]?\d+$"


def to_flags(column: pa.Array, name: str, markers: Sequence[str]) -> np.ndarray:
    """1 where it is set, 0 where it is not, and NaN for a blank. Any amount above 0, such as of hours, sets it."""
    if not is_text(column.type):
        values = to_numbers(column, name, markers, ".")
        return np.where(np.isfinite(values), values > 0, np.nan)
    distinct = column.cast(pa.string()).dictionary_encode(null_encoding="encode")
    written = distinct.dictionary
    texts = tidy(written)
    is_blank = np.asarray(pc.or_(texts.is_null(), is_marker(written, markers)))
    texts = texts.fill_null("")
    is_amount = np.asarray(pc.match_substring_regex(texts, AMOUNT))
    is_set = np.asarray(is_marker(texts, SET)) | (is_amount & np.asarray(pc.match_substring_regex(texts, "[1-9]")))
    unread = ~(is_blank | is_amount | is_set | np.asarray(is_marker(texts, NOT_SET)))
    if unread.any():
        text = written.filter(unread)[0].as_py()[:40]
        raise InputError(
            f"Column `{name}` holds {text!r}, which is no flag. Write 1 or yes where stock ran out, and 0, no or "
            "nothing elsewhere."
        )
    return np.where(is_blank, np.nan, is_set)[distinct.indices]
