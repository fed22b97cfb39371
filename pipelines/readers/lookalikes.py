"""Ids that look the same and are not, because one has a no-break space, a second space or an invisible character.

They stay apart, since an id keeps its value. They may lie in different blocks, so each block reports on its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .hashing import hash_ids

INVISIBLE = r"[\x{ad}\x{200b}\x{200e}\x{200f}\x{2060}\x{feff}]"
ODDLY_SPACED = rf"{INVISIBLE}|[^\PZ ]|[\t\r\n]|^ | $|  "
NO_KEYS = np.zeros(0, np.uint64)


@dataclass(frozen=True)
class Looks:
    """How the ids of one block look. A key is the hash of an id with plain spaces."""

    keys: np.ndarray  # of all series; none if no id is text
    odd_keys: np.ndarray  # of those whose spaces are not plain
    odd_ids: list[pa.Array]  # their columns, as written


def looks_of(ids: Sequence[pa.Array], keys: np.ndarray) -> Looks:
    """From the id columns of a block, which have a row for each series, and the hashes of those rows."""
    ids = [column.dictionary_decode() if pa.types.is_dictionary(column.type) else column for column in ids]
    matches = [pc.match_substring_regex(column, ODDLY_SPACED) for column in ids if _is_string(column)]
    if not matches:
        return Looks(NO_KEYS, NO_KEYS, [])
    is_odd = np.logical_or.reduce([np.asarray(match.fill_null(False)) for match in matches])
    odd_ids = [column.filter(is_odd) for column in ids]
    odd_keys = hash_ids([_plainly_spaced(column) for column in odd_ids], int(is_odd.sum()))
    return Looks(np.concatenate([keys[~is_odd], odd_keys]), odd_keys, odd_ids)


def lookalike_warnings(blocks: Sequence[Looks]) -> list[str]:
    """At most one, which names the first pair and counts the others."""
    if not any(len(block.odd_keys) for block in blocks):
        return []
    keys, counts = np.unique(np.concatenate([block.keys for block in blocks]), return_counts=True)
    shared = keys[counts > 1]
    if not len(shared):
        return []
    names = []
    plain_name = ""
    for block in blocks:
        for row in np.flatnonzero(block.odd_keys == shared[0]):
            parts = [column.slice(row, 1) for column in block.odd_ids]
            names.append(_name(parts))
            plain_name = _name([_plainly_spaced(part) for part in parts])
    first, second, *_ = [*sorted(names), plain_name]
    others = f" There are {len(shared):,} such pairs." if len(shared) > 1 else ""
    return [
        f"The ids {first} and {second} differ only in spaces, such as a no-break space, and are two series.{others} "
        "If they are one, spell them alike in the data."
    ]


def _is_string(column: pa.Array) -> bool:
    return column.type in (pa.string(), pa.large_string())


def _plainly_spaced(column: pa.Array) -> pa.Array:
    if not _is_string(column):
        return column
    visible = pc.replace_substring_regex(column, INVISIBLE, "")
    return pc.utf8_trim_whitespace(pc.replace_substring_regex(visible, r"[\s\pZ]+", " "))


def _name(parts: Sequence[pa.Array]) -> str:
    """With escapes, which show the difference."""
    return ", ".join(repr(part[0].as_py()) for part in parts)
