"""Results that stay in the object store, for work that takes several passes over the blocks."""

import pickle
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import pyarrow as pa
import ray
from ray.data import Dataset

from ..ingest.pacing import Pacer
from .gpus import GpuPool
from .mapping import map_tables, transform_blocks

T = TypeVar("T")
Parts = dict[str, Any]  # what work leaves for one block, by name. A later pass reads only the part that it names

# An exchange makes at most MOST_SHARDS objects for each BLOCKS_AT_ONCE blocks, so they grow in step with the panel.
BLOCKS_AT_ONCE = 16
BLOCKS_PER_SHARD = 4
MOST_SHARDS = 256


@dataclass(frozen=True)
class Kept:
    """Some named parts for each block of a panel. The driver holds only references."""

    blocks: Dataset

    @classmethod
    def of(cls, blocks: Dataset, work: Callable[[pa.Table], Parts], *, gpus: GpuPool | None = None) -> "Kept":
        return cls(transform_blocks(blocks, partial(_packed, work), gpus=gpus))

    def map(self, name: str, work: Callable[[Any], Parts]) -> "Kept":
        return Kept.of(self.blocks, partial(_applied, work, name))

    def fetch(self, name: str) -> list[Any]:
        """Each block's part of that name, in no order. It must be small."""
        return map_tables(self.blocks, partial(_unpacked, name))

    def exchange(
        self,
        name: str,
        split: Callable[[list[Any], int], Sequence[T]],
        finish: Callable[[int, Sequence[T]], Any],
    ) -> list[ray.ObjectRef]:
        """Bring together what belongs together across the blocks.

        `split` is given the parts of some blocks and the number of shards, and returns one piece for each shard.
        `finish` is given a shard's number and all its pieces. The result has a reference to what it returns.
        """
        blocks = self.blocks.to_arrow_refs()
        shards = min(-(-len(blocks) // BLOCKS_PER_SHARD), MOST_SHARDS)
        pacer = Pacer()
        shared_split = ray.put(split)
        by_group = []
        for first in range(0, len(blocks), BLOCKS_AT_ONCE):
            pieces = pacer.submit(_split, shards, shared_split, name, shards, *blocks[first : first + BLOCKS_AT_ONCE])
            by_group.append(pieces if shards > 1 else [pieces])
        shared_finish = ray.put(finish)
        by_shard = zip(*by_group, strict=True)
        return [pacer.submit(_finish, 1, shared_finish, shard, *pieces) for shard, pieces in enumerate(by_shard)]


def combined(work: Callable[[Sequence[Any]], Any], results: Sequence[ray.ObjectRef]) -> ray.ObjectRef:
    """A reference to what `work` makes of all these results, once it is ready."""
    result = _combine.remote(work, *results)
    ray.wait([result], fetch_local=False)  # or the workers that need it would start, only to wait
    return result


def _packed(work: Callable[[pa.Table], Parts], block: pa.Table) -> pa.Table:
    pickled = {name: pickle.dumps(part, pickle.HIGHEST_PROTOCOL) for name, part in work(block).items()}
    return pa.table({name: pa.array([part], pa.large_binary()) for name, part in pickled.items()})


def _unpacked(name: str, block: pa.Table) -> Any:
    return pickle.loads(block[name][0].as_buffer())


def _applied(work: Callable[[Any], Parts], name: str, block: pa.Table) -> Parts:
    return work(_unpacked(name, block))


@ray.remote
def _split(split: Callable[[list[Any], int], Sequence[Any]], name: str, shards: int, *blocks: pa.Table) -> Any:
    pieces = split([_unpacked(name, block) for block in blocks], shards)
    return tuple(pieces) if shards > 1 else pieces[0]


@ray.remote
def _finish(finish: Callable[[int, Sequence[Any]], Any], shard: int, *pieces: Any) -> Any:
    return finish(shard, pieces)


@ray.remote
def _combine(work: Callable[[Sequence[Any]], Any], *results: Any) -> Any:
    return work(results)
