"""One function mapped over blocks: on the GPUs that are up, and through Ray Data on CPUs for all that is left."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

import pyarrow as pa
import ray
from ray import cloudpickle
from ray.data import Dataset
from ray.exceptions import RayError

from ..cluster.devices import try_gpu, use_device
from ..cluster.nodes import live_nodes

T = TypeVar("T")
WORKERS_PER_GPU = 4  # cutting windows and writing tables take CPUs, and one alone would leave a GPU idle
START_SECONDS = 60  # a GPU that another job holds is not waited for any longer


def map_tables(blocks: Dataset, work: Callable[[pa.Table], T], *, gpus: bool = False) -> list[T]:
    """`work` reaches each worker once. It may be done twice for a block, and its results come in no order."""
    shared = ray.put(work)
    results: list[T] = []
    if gpus and (shares := _gpu_shares()):
        results, left = _on_gpus(blocks.to_arrow_refs(), shared, shares)
        if not left:
            return results
        blocks = ray.data.from_arrow_refs(left)

    def on_cpu(block: pa.Table) -> pa.Table:
        return pa.table({"result": pa.array([cloudpickle.dumps(_fetched(shared)(block))], pa.large_binary())})

    records = blocks.map_batches(on_cpu, batch_size=None, batch_format="pyarrow").take_all()
    return results + [cloudpickle.loads(record["result"]) for record in records]


@lru_cache(maxsize=1)
def _fetched(work: ray.ObjectRef) -> Any:
    return ray.get(work)


def _gpu_shares() -> list[float]:
    """The part of a GPU that each worker gets."""
    counts = [min(node.cpus, WORKERS_PER_GPU * node.gpus) for node in live_nodes().values()]
    return [1 / WORKERS_PER_GPU] * sum(counts)


class _GpuWorker:
    def start(self, work: Callable[[pa.Table], Any]) -> None:
        if fault := try_gpu().fault:
            raise RuntimeError(fault)
        use_device("cuda")
        self.work = work

    def apply(self, block: pa.Table) -> Any:
        return self.work(block)


def _on_gpus(blocks: list[Any], work: ray.ObjectRef, shares: list[float]) -> tuple[list[Any], list[Any]]:
    """The results, and the blocks that are left. A worker that fails, for lack of memory or of its node, retires.

    Ray Data's pool of actors would instead wait for another GPU, which may never come.
    """
    kind: Any = ray.remote(_GpuWorker)
    workers = [kind.options(num_cpus=1, num_gpus=share).remote() for share in shares[: len(blocks)]]
    busy = {worker.start.remote(work): (worker, None) for worker in workers}  # no block while it starts
    results: list[Any] = []
    left = list(blocks)
    try:
        while busy and ((working := any(block is not None for _, block in busy.values())) or left):
            done, _ = ray.wait(list(busy), timeout=None if working else START_SECONDS)
            if not done:
                break
            worker, block = busy.pop(done[0])
            try:
                result = ray.get(done[0])
            except RayError:
                left += [] if block is None else [block]
                continue
            results += [] if block is None else [result]
            if left:
                block = left.pop()
                busy[worker.apply.remote(block)] = worker, block
    finally:
        for worker in workers:
            ray.kill(worker)
    return results, left
