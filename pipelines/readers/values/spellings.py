"""Ids and labels without the differences that a change of exporter or typist brings."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...core.data_config import DataConfig
from ...core.errors import InputError

INVISIBLE = r"[\x{ad}\x{200b}\x{200e}\x{200f}\x{2060}\x{feff}]"
UNTIDY = rf"{INVISIBLE}|[^\PZ ]|[\t\r\n]|^ | $|  |[\x{{300}}-\x{{36f}}]"  # the last: an accent apart from its letter
LONGEST_CODE = 2  # characters. In so short a label, as in the grades a and A, letter case may be all that differs


def plain(column: pa.Array) -> pa.Array:
    """Texts that look the same become the same: single plain spaces, and one Unicode form."""
    if not is_string(column):
        return column
    visible = pc.replace_substring_regex(pc.utf8_normalize(column, "NFD"), INVISIBLE, "")
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(visible, r"[\s\pZ]+", " "))


def loose(column: pa.Array) -> pa.Array:
    """Without any spaces or letter case either. Every row of the input passes through here."""
    if not is_string(column):
        return column
    content = np.frombuffer(column.buffers()[2] or b"", np.uint8)
    if content.max(initial=0) < 128 and (least := content.min(initial=127)) >= ord(" "):
        return pc.ascii_lower(pc.replace_substring(column, " ", "") if least == ord(" ") else column)
    distinct = column.dictionary_encode()
    texts = pc.utf8_lower(pc.utf8_upper(pc.utf8_normalize(distinct.dictionary, "NFKD")))  # Greek has two small sigmas
    texts = pc.replace_substring_regex(texts, rf"[\s\pZ]|{INVISIBLE}", "")
    return pc.replace_substring(texts, "ß", "ss").take(distinct.indices)


def is_string(column: pa.Array) -> bool:
    return column.type in (pa.string(), pa.large_string())


def untidy_parts(ids: Sequence[pa.Array]) -> np.ndarray:
    """How many parts of each id have a stray space or an invisible character."""
    return np.sum([np.asarray(pc.match_substring_regex(part, UNTIDY)) for part in ids if is_string(part)], axis=0)


def spelt_out(ids: Sequence[pa.Array], row: int | np.integer) -> str:
    """With escapes, which show the difference."""
    return ", ".join(ascii(part[int(row)].as_py()) for part in ids)


def require_one_spelling(labels: pa.ChunkedArray, name: str, data: DataConfig) -> None:
    """Of a column that totals are grouped by, where two spellings would each give a part of one total."""
    distinct = labels.unique().drop_null()
    distinct = distinct.dictionary_decode() if pa.types.is_dictionary(distinct.type) else distinct
    if data.respellings == "keep" or data.id == [name] or not is_string(distinct):
        return
    forms = loose(distinct)
    forms = pc.if_else(pc.less_equal(pc.utf8_length(forms), LONGEST_CODE), plain(distinct), forms)
    codes = forms.dictionary_encode().indices.to_numpy()
    if len(alike := np.flatnonzero(np.bincount(codes) > 1)):
        first, second, *_ = (spelt_out([distinct], row) for row in np.flatnonzero(codes == alike[0]))
        raise InputError(
            f"Column `{name}` holds both {first} and {second}, which would be two totals. "
            "Spell them alike, or set `data.respellings: keep` if they are different things."
        )
