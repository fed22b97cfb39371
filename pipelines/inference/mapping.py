"""One function mapped over blocks: through Ray Data on CPUs, or from one queue that GPUs and CPUs both take from."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import pyarrow as pa
import ray
from ray import cloudpickle
from ray.data import Dataset
from ray.exceptions import RayError

from ..cluster.nodes import cpus_within_reach, free_cpus
from .gpus import Actor, GpuPool, fetched

T = TypeVar("T")
PATIENCE = 3  # an idle GPU worker takes a block from a CPU that has spent so many times a GPU's time on it
LEAST_PATIENCE_SECONDS = 5  # a CPU's worker may still be starting
POLL_SECONDS = 0.5


def map_tables(blocks: Dataset, work: Callable[[pa.Table], T], *, gpus: GpuPool | None = None) -> list[T]:
    """What `work` returns for each block, in no order. It all comes to the driver, so it must be small.

    `work` reaches each worker once, and may be done twice for a block. With `gpus`, their workers join in.
    """
    shared = ray.put(work)
    if gpus and _can_help(gpus):
        return [ray.get(result) for result in _Queue(blocks, shared, gpus).results()]

    def pickled(block: pa.Table) -> pa.Table:
        return pa.table({"result": pa.array([cloudpickle.dumps(fetched(shared)(block))], pa.large_binary())})

    return [cloudpickle.loads(record["result"]) for record in _on_cpus(blocks, pickled).take_all()]


def transform_blocks(blocks: Dataset, work: Callable[[pa.Table], pa.Table], *, gpus: GpuPool | None = None) -> Dataset:
    """As `map_tables`, but each table that `work` returns stays in the object store, as one block."""
    shared = ray.put(work)
    if gpus and _can_help(gpus):
        return ray.data.from_arrow_refs(list(_Queue(blocks, shared, gpus).results()))

    def mapped(block: pa.Table) -> pa.Table:
        return fetched(shared)(block)

    return _on_cpus(blocks, mapped).materialize()


def _on_cpus(blocks: Dataset, work: Callable[[pa.Table], pa.Table]) -> Dataset:
    mapped = blocks.map_batches(work, batch_size=None, batch_format="pyarrow")
    mapped.context.target_max_block_size = None  # or Ray Data would cut a large table in two
    options = mapped.context.execution_options
    options.resource_limits = options.resource_limits.copy(cpu=cpus_within_reach())
    return mapped


def _can_help(gpus: GpuPool) -> bool:
    gpus.start()
    if gpus.is_empty:
        gpus.run.ran_on("cpu")
    return not gpus.is_empty


@ray.remote(num_returns=2)
def _apply_on_cpu(work: list[ray.ObjectRef], block: pa.Table) -> tuple[Any, list[str]]:
    """`work` is in a list, or Ray would unpickle it for every block."""
    return fetched(work[0])(block), []


@dataclass
class _Job:
    """A block that some worker has been given."""

    block: ray.ObjectRef
    gpu_worker: Actor | None  # None on a CPU
    result: ray.ObjectRef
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

    def __init__(self, blocks: Dataset, work: ray.ObjectRef, gpus: GpuPool) -> None:
        self.waiting = deque(blocks.to_arrow_refs())
        self.work = work
        self.gpus = gpus
        self.cpus = free_cpus()
        self.jobs: dict[ray.ObjectRef, _Job] = {}  # by their notes, which tell of success without the result
        self.gpu_seconds = 0.0  # the longest that a block has taken on a GPU

    @property
    def idle(self) -> list[Actor]:
        busy = [job.gpu_worker for job in self.jobs.values()]
        return [worker for worker in self.gpus.ready if worker not in busy]

    def results(self) -> Iterator[Any]:
        try:
            while self.waiting or self.jobs:
                self.gpus.admit()
                self._hand_out()
                ended, _ = ray.wait([*self.jobs, *self.gpus.starting], timeout=POLL_SECONDS)
                for signal in self.jobs.keys() & ended:
                    yield from self._collect(signal)
                self._relieve_slow_cpus()
            self.gpus.report_absent()
        finally:
            for signal in self._on_cpus():
                ray.cancel(signal)

    def _hand_out(self) -> None:
        for worker in self.idle[: len(self.waiting)]:
            self._give(self.waiting.popleft(), worker)
        # A block is kept for each worker that is starting, or the CPUs would take all of a few.
        awaited = self.gpus.awaited
        spare_cpus = self.cpus - len(self.gpus.ready) - awaited - len(self._on_cpus())
        for _ in range(min(spare_cpus, len(self.waiting) - awaited)):
            self._give(self.waiting.popleft(), None)

    def _give(self, block: ray.ObjectRef, gpu_worker: Actor | None) -> None:
        apply: Any = _apply_on_cpu if gpu_worker is None else gpu_worker.apply.options(num_returns=2)
        result, signal = apply.remote([self.work], block)
        self.jobs[signal] = _Job(block, gpu_worker, result, time.monotonic())

    def _collect(self, signal: ray.ObjectRef) -> Iterator[Any]:
        """The result of a job that has ended, if it has one."""
        job = self.jobs.pop(signal)
        try:
            notes = ray.get(signal)
        except RayError as error:
            if job.gpu_worker is not None:
                self.gpus.retire(job.gpu_worker, error)
            elif not job.is_cancelled:
                raise
            self.waiting.append(job.block)
            return
        if job.gpu_worker is not None:
            self.gpu_seconds = max(self.gpu_seconds, job.seconds)
        self.gpus.run.warn(*notes)
        self.gpus.run.ran_on("cpu" if job.gpu_worker is None else "gpu")
        yield job.result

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
