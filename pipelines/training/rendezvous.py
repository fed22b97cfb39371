"""How torch's workers find each other, and whether they train on GPUs. The workers decide, not the driver."""

import os
import socket
import uuid
from datetime import timedelta
from pathlib import Path
from typing import Any

import ray
import ray.train.torch
from ray.train.backend import Backend
from ray.train.torch import TorchConfig
from torch import distributed

from ..cluster import is_embedded
from ..cluster.devices import try_gpu, use_device

TIMEOUT = timedelta(minutes=10)


def torch_config() -> TorchConfig:
    return _Config()


class _Backend(Backend):
    share_cuda_visible_devices = True  # NCCL needs to see a node's other GPUs

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        on_gpus, size = all(worker_group.execute(_has_working_gpu)), len(worker_group)
        place = worker_group.execute_single(0, _meeting_place)
        ray.get([worker_group.execute_single_async(rank, _join, place, rank, size, on_gpus) for rank in range(size)])


class _Config(TorchConfig):
    @property
    def backend_cls(self) -> type[Backend]:
        return _Backend


def _has_working_gpu() -> bool:
    return bool(ray.get_gpu_ids()) and not try_gpu(str(ray.train.torch.get_device())).fault


def _meeting_place() -> str:
    """Torch's TCP store listens on every interface, without a token. An embedded Ray's workers share a disk."""
    if is_embedded():
        context = ray.get_runtime_context()
        return f"file://{Path(context.get_temp_dir(), context.get_session_name(), f'torch-{uuid.uuid4().hex}')}"
    host = ray.util.get_node_ip_address()
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as listener:
        listener.bind((host, 0))
        return f"tcp://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def _join(place: str, rank: int, size: int, on_gpus: bool) -> None:
    """Gloo carries what the workers agree on, even when a GPU has failed. NCCL carries the gradients of GPUs."""
    import psutil

    host = ray.util.get_node_ip_address()
    for interface, addresses in psutil.net_if_addrs().items():
        if any(each.address == host for each in addresses):  # Gloo would go by the host's name, often 127.0.1.1
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
    use_device(str(ray.train.torch.get_device()) if on_gpus else "cpu")
    backend = "cpu:gloo,cuda:nccl" if on_gpus and distributed.is_nccl_available() else "gloo"
    distributed.init_process_group(backend, place, TIMEOUT, size, rank)
