"""Hashes of ids and categories that are the same in every process and on every night.

Arrow has no hash kernel, and the one in pandas makes a Python object of every string.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa

LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], np.uint64)


def hash_ids(ids: Sequence[pa.Array], rows: int) -> np.ndarray:
    """One uint64 per row, from any number of id columns."""
    key = np.zeros(rows, np.uint64)
    for column in ids:
        if pa.types.is_integer(column.type):
            whole = column.fill_null(0) if column.null_count else column
            key = _mix(key ^ _mix(whole.to_numpy().astype(np.uint64)))
        else:
            key = _mix(key ^ _hash_text(column))
    return key


def hash_categories(texts: pa.Array) -> np.ndarray:
    """Whole numbers that float64 holds exactly; NaN for null."""
    return np.where(texts.is_null(), np.nan, (_hash_text(texts) >> 12).astype(np.float64))


def _hash_text(column: pa.Array) -> np.ndarray:
    if not (pa.types.is_binary(column.type) or pa.types.is_fixed_size_binary(column.type)):
        column = column if pa.types.is_large_binary(column.type) else column.cast(pa.large_string())
    column = column.cast(pa.large_binary())
    column = column.fill_null(b"") if column.null_count else column
    if not len(column):
        return np.zeros(0, np.uint64)
    _, offset_buffer, data = column.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(column) + 1, 8 * column.offset)
    padded = b"".join([memoryview(data or b"")[offsets[0] : offsets[-1]], bytes(8)])
    words = np.ndarray(len(padded) - 7, "<u8", padded, strides=(1,))  # the eight bytes from every position
    starts, lengths = offsets[:-1] - offsets[0], np.diff(offsets)
    hashes = _mix(lengths.astype(np.uint64))
    for done in range(0, int(lengths.max()), 8):
        rows = slice(None) if lengths.min() > done else np.flatnonzero(lengths > done)
        word = words[starts[rows] + done] & LOW_BYTES[np.minimum(lengths[rows] - done, 8)]
        hashes[rows] = _mix(hashes[rows] ^ word)
    return hashes


def _mix(bits: np.ndarray) -> np.ndarray:
    """SplitMix64."""
    bits = bits + np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> shift
        bits *= np.uint64(factor)
    return bits ^ (bits >> 31)


BLANK = float(hash_categories(pa.array([""]))[0])  # a known-future category that is left empty on a row that exists
