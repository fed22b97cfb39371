"""The texts of categories, of which a panel holds only hashes."""

from collections.abc import Iterable, Sequence

import pyarrow as pa

from ...readers.cells.numbers import plain_array, to_categories


def spell_out(wanted: Iterable[float], batches: Iterable[pa.ChunkedArray], missing: Sequence[str]) -> dict[float, str]:
    """By hash. The column's `batches` are read until they have shown the `wanted` ones."""
    hashes = set(wanted)
    texts: dict[float, str] = {}
    for batch in batches:
        distinct = plain_array(batch).unique()
        found = to_categories(distinct, missing).tolist()
        texts.update(zip(found, distinct.cast(pa.string()).to_pylist(), strict=True))
        if hashes <= texts.keys():
            break
    return texts
