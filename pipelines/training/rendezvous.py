"""How torch's workers find each other, and whether their GPUs work. The workers find that out, not the driver."""

import os
from collections.abc import Callable
from datetime import timedelta
from typing import Any, TypeVar

import ray
import ray.train.torch
from ray.train.backend import Backend
from ray.train.torch import TorchConfig
from torch import distributed

from ..cluster.devices import Gpu, try_gpu, use_device
from ..cluster.nccl import meeting_place, try_nccl

T = TypeVar("T")
TIMEOUT = timedelta(minutes=10)

_gpu_fault: str | None = None
_nccl_fault: str | None = None


def torch_config() -> TorchConfig:
    return _Config()


def gpu_fault() -> str | None:
    """On a worker: why its own GPU or another worker's cannot be used, if so."""
    return _gpu_fault


def nccl_fault() -> str | None:
    """On a worker: why its GPUs do without NCCL, with the remedy, if they do."""
    return _nccl_fault


class _Backend(Backend):
    share_cuda_visible_devices = True  # NCCL needs to see a node's other GPUs

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        gpus = worker_group.execute(_try_own_gpu)
        unusable = next((gpu.fault for gpu in gpus if gpu and gpu.fault), None)
        on_gpus = all(gpus) and not unusable
        faults = _on_every_rank(worker_group, _try_nccl) if on_gpus and len(worker_group) > 1 else []
        _on_every_rank(worker_group, _join, on_gpus, unusable, next(filter(None, faults), None))


class _Config(TorchConfig):
    @property
    def backend_cls(self) -> type[Backend]:
        return _Backend


def _try_own_gpu() -> Gpu | None:
    return try_gpu(str(ray.train.torch.get_device())) if ray.get_gpu_ids() else None


def _try_nccl(place: str, rank: int, size: int) -> str | None:
    return try_nccl(place, rank, size, str(ray.train.torch.get_device()))


def _on_every_rank(worker_group: Any, function: Callable[..., T], *arguments: Any) -> list[T]:
    """What `function` returns on each worker, given a new place to meet, its rank, the workers' number and the rest."""
    place = worker_group.execute_single(0, meeting_place)
    size = len(worker_group)
    return ray.get(
        [worker_group.execute_single_async(rank, function, place, rank, size, *arguments) for rank in range(size)]
    )


def _join(place: str, rank: int, size: int, on_gpus: bool, unusable: str | None, fault: str | None) -> None:
    """Gloo carries what the workers agree on, even when a GPU has failed. NCCL carries GPUs' gradients if it can."""
    import psutil

    global _gpu_fault, _nccl_fault
    _gpu_fault = unusable
    _nccl_fault = fault
    host = ray.util.get_node_ip_address()
    for interface, addresses in psutil.net_if_addrs().items():
        if any(each.address == host for each in addresses):  # Gloo would go by the host's name, often 127.0.1.1
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
    use_device(str(ray.train.torch.get_device()) if on_gpus else "cpu")
    backend = "cpu:gloo,cuda:nccl" if on_gpus and size > 1 and not fault else "gloo"
    distributed.init_process_group(backend, place, TIMEOUT, size, rank)
