import numpy as np
import pyarrow as pa

from nightcast.pipelines.explore import shelf


def test_every_row_is_found_by_its_key_and_lies_in_one_bucket(monkeypatch):
    monkeypatch.setattr(shelf, "BYTES_AT_ONCE", 500)
    keys = np.random.default_rng(0).choice(np.array([0, 3, 10, 2**63 + 1, 2**64 - 1], np.uint64), 300)
    table = pa.table({"key": keys, "row": np.arange(300)})
    shelved = shelf.Shelf((table.slice(first, 20) for first in range(0, 300, 20)), buckets=7)
    for key in set(keys.tolist()):
        assert shelved.find(key)["row"].to_pylist() == np.flatnonzero(keys == key).tolist()
    assert shelved.find(17) is None
    buckets = filter(None, map(shelved.bucket, range(7)))
    assert sorted(row for bucket in buckets for row in bucket["row"].to_pylist()) == list(range(300))
