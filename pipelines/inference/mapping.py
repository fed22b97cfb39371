"""One function mapped over blocks: through Ray Data on CPUs, or from one queue that GPUs and CPUs both take from."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, TypeVar

import pyarrow as pa
import ray
from ray import cloudpickle
from ray.data import Dataset
from ray.exceptions import RayError

from ..cluster import free_capacity
from ..cluster.capacity import usable_nodes
from ..cluster.devices import try_gpu, use_device
from ..cluster.nodes import cpus_within_reach, live_nodes

T = TypeVar("T")
WORKERS_PER_GPU = 4  # cutting windows and writing tables take CPUs, and one alone would leave a GPU idle
START_SECONDS = 60  # a GPU that another job has just taken is not waited for any longer
PATIENCE = 3  # an idle GPU worker takes a block from a CPU that has spent so many times a GPU's time on it
LEAST_PATIENCE_SECONDS = 5  # a CPU's worker may still be starting
POLL_SECONDS = 0.5


def map_tables(blocks: Dataset, work: Callable[[pa.Table], T], *, gpus: bool = False) -> list[T]:
    """What `work` returns for each block, in no order. It all comes to the driver, so it must be small.

    `work` reaches each worker once, and may be done twice for a block. With `gpus`, those that are free join in.
    """
    shared = ray.put(work)
    shares = _gpu_shares() if gpus else []
    if shares:
        return [ray.get(result) for result in _Queue(blocks, shared, shares).results()]

    def pickled(block: pa.Table) -> pa.Table:
        return pa.table({"result": pa.array([cloudpickle.dumps(_fetched(shared)(block))], pa.large_binary())})

    return [cloudpickle.loads(record["result"]) for record in _on_cpus(blocks, pickled).take_all()]


def map_to_blocks(blocks: Dataset, work: Callable[[pa.Table], pa.Table], *, gpus: bool = False) -> Dataset:
    """As `map_tables`, but each table that `work` returns stays in the object store, as one block."""
    shared = ray.put(work)
    shares = _gpu_shares() if gpus else []
    if shares:
        return ray.data.from_arrow_refs(list(_Queue(blocks, shared, shares).results()))

    def mapped(block: pa.Table) -> pa.Table:
        return _fetched(shared)(block)

    return _on_cpus(blocks, mapped).materialize()


def _on_cpus(blocks: Dataset, work: Callable[[pa.Table], pa.Table]) -> Dataset:
    mapped = blocks.map_batches(work, batch_size=None, batch_format="pyarrow")
    mapped.context.target_max_block_size = None  # or Ray Data would cut a large table in two
    options = mapped.context.execution_options
    options.resource_limits = options.resource_limits.copy(cpu=cpus_within_reach())
    return mapped


@lru_cache(maxsize=1)
def _fetched(work: ray.ObjectRef) -> Any:
    return ray.get(work)


def _gpu_shares() -> list[float]:
    """The part of a GPU that each worker gets."""
    if not any(node.gpus for node in live_nodes().values()):
        return []
    counts = [min(node.cpus, WORKERS_PER_GPU * node.gpus) for node in usable_nodes().values()]
    return [1 / WORKERS_PER_GPU] * sum(counts)


class _GpuWorker:
    def start(self, work: Callable[[pa.Table], Any]) -> None:
        import torch

        if fault := try_gpu().fault:
            raise RuntimeError(fault)
        use_device("cuda")
        # By default cuDNN rounds the inputs of a float32 convolution to 10 bits, where a CPU keeps 23.
        torch.backends.cudnn.allow_tf32 = False
        torch.backends.cuda.matmul.allow_tf32 = False
        self.work = work

    def apply(self, block: pa.Table) -> tuple[Any, None]:
        return self.work(block), None


@ray.remote(num_returns=2)
def _apply_on_cpu(work: list[ray.ObjectRef], block: pa.Table) -> tuple[Any, None]:
    """`work` is in a list, or Ray would unpickle it for every block."""
    return _fetched(work[0])(block), None


@dataclass
class _Job:
    """A block that some worker has been given."""

    block: ray.ObjectRef
    gpu_worker: Any  # None on a CPU
    result: ray.ObjectRef | None  # None while its GPU worker starts
    began: float
    is_cancelled: bool = False

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began


class _Queue:
    """Blocks that GPU workers and CPU tasks take as they become free, and no two at the same time.

    A GPU worker that fails, for lack of memory or of its node, retires and its block goes back into the queue.
    Ray Data's pool of actors would instead wait for another GPU, which may never come, and leave the CPUs idle.
    """

    def __init__(self, blocks: Dataset, work: ray.ObjectRef, shares: list[float]) -> None:
        self.waiting = deque(blocks.to_arrow_refs())
        self.work = work
        self.shares = shares[: len(self.waiting)]
        self.cpus = free_capacity().cpus
        self.gpu_workers: list[Any] = []
        self.idle: list[Any] = []  # of the GPU workers
        self.jobs: dict[ray.ObjectRef, _Job] = {}  # by a signal, which tells of success without fetching the result
        self.gpu_seconds = 0.0  # the longest that a block has taken on a GPU

    def results(self) -> Iterator[Any]:
        try:
            self._start_gpu_workers()
            while self.waiting or self.jobs:
                self._hand_out()
                ended, _ = ray.wait(list(self.jobs), timeout=POLL_SECONDS)
                for signal in ended:
                    yield from self._collect(signal)
                self._give_up_on_late_starters()
                self._relieve_slow_cpus()
        finally:
            for signal in self._on_cpus():
                ray.cancel(signal)
            for worker in self.gpu_workers:
                ray.kill(worker)

    def _start_gpu_workers(self) -> None:
        """Each is promised a block, or the CPUs would take all of a few while the GPUs start."""
        kind: Any = ray.remote(_GpuWorker)
        for share in self.shares:
            worker = kind.options(num_cpus=1, num_gpus=share).remote()
            self.gpu_workers.append(worker)
            self.jobs[worker.start.remote(self.work)] = _Job(self.waiting.popleft(), worker, None, time.monotonic())

    def _hand_out(self) -> None:
        while self.waiting and self.idle:
            self._give(self.waiting.popleft(), self.idle.pop())
        spare_cpus = self.cpus - len(self.gpu_workers) - len(self._on_cpus())
        for _ in range(min(spare_cpus, len(self.waiting))):
            self._give(self.waiting.popleft(), None)

    def _give(self, block: ray.ObjectRef, gpu_worker: Any) -> None:
        if gpu_worker is None:
            result, signal = _apply_on_cpu.remote([self.work], block)  # type: ignore[misc]  # it has two returns
        else:
            result, signal = gpu_worker.apply.options(num_returns=2).remote(block)
        self.jobs[signal] = _Job(block, gpu_worker, result, time.monotonic())

    def _collect(self, signal: ray.ObjectRef) -> Iterator[Any]:
        """The result of a job that has ended, if it has one."""
        job = self.jobs.pop(signal)
        try:
            ray.get(signal)
        except RayError:
            if job.gpu_worker is not None:
                self._retire(job)
            elif job.is_cancelled:
                self.waiting.append(job.block)
            else:
                raise
            return
        if job.result is None:
            self._give(job.block, job.gpu_worker)
            return
        if job.gpu_worker is not None:
            self.gpu_seconds = max(self.gpu_seconds, job.seconds)
            self.idle.append(job.gpu_worker)
        yield job.result

    def _retire(self, job: _Job) -> None:
        ray.kill(job.gpu_worker)
        self.gpu_workers.remove(job.gpu_worker)
        self.waiting.append(job.block)

    def _give_up_on_late_starters(self) -> None:
        for signal, job in list(self.jobs.items()):
            if job.result is None and job.seconds > START_SECONDS:
                self._retire(self.jobs.pop(signal))

    def _relieve_slow_cpus(self) -> None:
        """A large network may take a CPU an hour for the block that a GPU does in a minute."""
        if self.waiting or not self.idle:
            return
        on_cpus = self._on_cpus()
        spare_workers = len(self.idle) - sum(job.is_cancelled for job in on_cpus.values())
        patience = max(PATIENCE * self.gpu_seconds, LEAST_PATIENCE_SECONDS)
        for signal, job in reversed(on_cpus.items()):  # the latest has the furthest to go
            if spare_workers > 0 and not job.is_cancelled and job.seconds > patience:
                ray.cancel(signal)  # the block is queued again only once the task has stopped writing
                job.is_cancelled = True
                spare_workers -= 1

    def _on_cpus(self) -> dict[ray.ObjectRef, _Job]:
        return {signal: job for signal, job in self.jobs.items() if job.gpu_worker is None}
