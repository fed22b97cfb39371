"""The actors that apply models on GPUs. They last from pass to pass, and the run is told of any that fails."""

import time
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import pyarrow as pa
import ray
from ray.exceptions import RayError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from ..cluster.arrival import report_unusable
from ..cluster.devices import Gpu, try_gpu, use_device, with_slowdowns
from ..cluster.nodes import free_cpus, live_nodes, usable_nodes
from ..core.config import Config
from ..core.errors import one_line
from ..core.run import Run

WORKERS_PER_GPU = 4  # cutting windows and writing tables take CPUs, and one alone would leave a GPU idle
START_SECONDS = 120  # CPUs then begin on a worker's share. It still joins in when it comes

Actor = Any


class GpuPool:
    """It starts when it is first needed, on the GPUs that are up and free, and again if it is needed after `close`."""

    def __init__(self, run: Run[Config]) -> None:
        self.run = run
        self.ready: dict[Actor, str] = {}  # with the name of each one's GPU
        self.starting: dict[ray.ObjectRef, Actor] = {}
        self._deadline: float | None = None

    @property
    def is_empty(self) -> bool:
        return not (self.ready or self.starting)

    @property
    def awaited(self) -> int:
        """How many workers are still starting, and are not yet late."""
        return len(self.starting) if self._deadline and time.monotonic() < self._deadline else 0

    @property
    def gpus(self) -> int:
        return len(set(self.ready.values()))

    def start(self) -> None:
        """Returns at once, so that CPUs can work meanwhile."""
        if self._deadline or not any(node.gpus for node in live_nodes().values()):
            return
        self._deadline = time.monotonic() + START_SECONDS
        kind: Any = ray.remote(_GpuWorker)
        for node_id, share in _places():
            there = NodeAffinitySchedulingStrategy(node_id, soft=False)
            # The queue leaves each a CPU. If they held theirs, the tasks between two passes might find none.
            worker = kind.options(num_cpus=0, num_gpus=share, scheduling_strategy=there).remote()
            self.starting[worker.start.remote()] = worker
        if self.is_empty:
            self.run.warn("Other work holds every GPU, or the CPUs beside it, so CPUs forecast instead.")

    def admit(self, seconds: float = 0) -> None:
        """Take in the workers that have started, after waiting up to `seconds` for all."""
        if not self.starting:
            return
        answers, _ = ray.wait(list(self.starting), num_returns=len(self.starting), timeout=seconds)
        for answer in answers:
            worker = self.starting.pop(answer)
            try:
                gpu, name = ray.get(answer)
            except RayError as error:
                self.retire(worker, error)
                continue
            if gpu.fault:
                report_unusable(self.run, gpu)
                ray.kill(worker)
            else:
                self.ready[worker] = name

    def workers(self) -> dict[str, int]:
        """How many would take blocks now, by device."""
        self.start()
        if self._deadline:
            self.admit(max(self._deadline - time.monotonic(), 0))
        counts = {"cpu": free_cpus() - len(self.ready), "cuda": len(self.ready)}
        return {device: count for device, count in counts.items() if count > 0}

    def retire(self, worker: Actor, error: RayError) -> None:
        cause = one_line(error.cause if isinstance(error, RayTaskError) else error)
        self.run.degrade(f"A GPU's worker failed, so others did its work: {cause}")
        self.ready.pop(worker, None)
        ray.kill(worker)

    def report_absent(self) -> None:
        """At the end of a pass."""
        if self.starting and not self.awaited:
            self.run.degrade(
                f"A GPU's worker had not started after {START_SECONDS} s, so others did its work. "
                "Another job may have taken the GPU."
            )

    def close(self) -> None:
        """Leave the GPUs to training, or to other jobs."""
        for worker in [*self.ready, *self.starting.values()]:
            ray.kill(worker)
        self.ready.clear()
        self.starting.clear()
        self._deadline = None


@lru_cache(maxsize=1)
def fetched(work: ray.ObjectRef) -> Callable[[pa.Table], Any]:
    """Unpickled once in each process."""
    return ray.get(work)


def _places() -> list[tuple[str, float]]:
    """Each worker's node, and its part of a GPU. Ray fills one GPU before the next, so the parts add up to all."""
    places = []
    for node_id, node in usable_nodes().items():
        if node.gpus:
            per_gpu = min(max(node.cpus // node.gpus, 1), WORKERS_PER_GPU)
            places += [(node_id, 1 / per_gpu)] * min(node.cpus, per_gpu * node.gpus)
    return places


class _GpuWorker:
    def start(self) -> tuple[Gpu, str]:
        import torch

        use_device("cuda")
        # By default cuDNN rounds the inputs of a float32 convolution to 10 bits, where a CPU keeps 23.
        torch.backends.cudnn.allow_tf32 = False
        torch.backends.cuda.matmul.allow_tf32 = False
        return try_gpu(), f"{ray.get_runtime_context().get_node_id()} {ray.get_gpu_ids()}"

    def apply(self, work: list[ray.ObjectRef], block: pa.Table) -> tuple[Any, list[str]]:
        return with_slowdowns(lambda: fetched(work[0])(block))
