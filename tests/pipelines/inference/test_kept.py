"""Results that stay in the object store between passes over the blocks."""

import sys

import pyarrow as pa
import ray

from nightcast.pipelines.inference import kept
from nightcast.pipelines.inference.kept import Kept


def by_remainder(numbers, shards):
    return [[number for number in numbers if number % shards == shard] for shard in range(shards)]


def test_an_exchange_brings_together_what_belongs_together_in_objects_that_grow_with_the_blocks(
    ray_cluster, monkeypatch
):
    ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    monkeypatch.setattr(kept, "BLOCKS_AT_ONCE", 8)
    monkeypatch.setattr(kept, "MOST_SHARDS", 3)
    for count in (16, 32):
        blocks = ray.data.from_arrow([pa.table({"number": [number]}) for number in range(count)])
        numbers = Kept.of(blocks, lambda block: {"number": block["number"][0].as_py()})
        by_shard = ray.get(numbers.exchange("number", by_remainder, lambda _, pieces: pieces))
        assert sum(map(len, by_shard)) == 3 * count // 8
        for shard, pieces in enumerate(by_shard):
            assert sorted(number for piece in pieces for number in piece) == list(range(shard, count, 3))
