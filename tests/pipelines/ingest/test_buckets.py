import numpy as np
import pyarrow as pa
import pytest
import ray

from nightcast.pipelines.ingest.buckets import divide, with_keys
from nightcast.pipelines.ingest.packed import PackedRows
from nightcast.pipelines.readers.cells.dates import NO_TIME
from nightcast.pipelines.readers.values.rows import loose_keys

ROWS = 3000


@pytest.mark.parametrize(
    ("last", "is_narrowed"),
    [(7.0, True), (np.nan, True), (np.inf, True), (0.1, False), (1e300, False), (2.0**24 + 1, False)],
)
def test_values_travel_narrow_only_if_that_loses_nothing(last, is_narrowed):
    values = np.r_[np.arange(ROWS), last]
    piece = PackedRows.of(pa.table({"v0": values}))
    assert (piece.narrow["v0"].type == pa.float32()) == is_narrowed
    np.testing.assert_array_equal(piece.rows()["v0"].to_numpy(), values)


@pytest.mark.parametrize("last", [1, 2**31, -(2**31) - 1, int(NO_TIME), None])
@pytest.mark.parametrize("run", [1, 100])
def test_whole_numbers_come_back_as_they_were(last, run):
    rows = pa.table({"id0": [*(np.arange(ROWS) // run).tolist(), last]})
    assert divide(with_keys(rows), 1)[0].rows().equals(rows)


def test_a_piece_with_runs_passes_through_ray(ray_cluster):
    rows = pa.table({"id0": np.arange(ROWS) // 100, "v0": np.arange(ROWS) / 3})
    (piece,) = divide(with_keys(rows), 1)
    assert list(piece.runs) == ["id0"]
    assert ray.get(ray.put(piece)).rows().equals(rows)


def test_dividing_twice_is_dividing_once_into_more():
    rows = pa.table({"id0": np.arange(ROWS) % 500, "v0": np.arange(ROWS) / 3})
    found = 0
    for first, piece in enumerate(divide(with_keys(rows), 3)):
        for second, finer in enumerate(divide(with_keys(piece), 4, divided=3)):
            assert set(loose_keys(finer.rows()) % 12) == {first + 3 * second}
            found += len(finer.rows())
    assert found == ROWS


@pytest.mark.parametrize("last", ["00ß1", "s1", ""])
@pytest.mark.parametrize("kind", [pa.string(), pa.large_string()])
def test_text_comes_back_as_it_was(last, kind):
    rows = pa.table({"id0": pa.array(["x", *(f"s{n:04}" for n in range(ROWS)), last], kind)})[1:]
    assert PackedRows.of(rows).rows().equals(rows)
