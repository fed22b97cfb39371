"""Trying whether GPUs can reach each other through NCCL. Each takes part from a process of its own.

With a blocked port NCCL hangs in native code, and with a small /dev/shm it may kill its process.
"""

import os
import socket
import subprocess
import sys
import uuid
from pathlib import Path

from .embedded import is_embedded

TRIAL_SECONDS = 60
TRIAL_VALUES = 1 << 22  # NCCL sends a large message by other means than a small one
REMEDY = "Open all ports between the GPU nodes, and give each container a /dev/shm of 1 GB or more."


def meeting_place() -> str:
    """Where torch's processes find each other. To be called on the node of the first.

    Torch's TCP store listens on every interface, without a token. An embedded Ray's workers share a disk.
    """
    import ray

    if is_embedded():
        context = ray.get_runtime_context()
        return f"file://{Path(context.get_temp_dir(), context.get_session_name(), f'torch-{uuid.uuid4().hex}')}"
    host = ray.util.get_node_ip_address()
    with socket.socket(socket.AF_INET6 if ":" in host else socket.AF_INET) as listener:
        listener.bind((host, 0))
        return f"tcp://{f'[{host}]' if ':' in host else host}:{listener.getsockname()[1]}"


def try_nccl(
    place: str, rank: int, size: int, device: str, seconds: float = TRIAL_SECONDS, backend: str = "nccl"
) -> str | None:
    """Add up numbers with the other ranks, which call this at the same time. Returns what went wrong, if anything."""
    command = [sys.executable, "-P", "-m", __name__, backend, place, str(rank), str(size), device]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    try:
        trial = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=seconds, check=False)
    except subprocess.TimeoutExpired:
        return f"NCCL got no answer in {seconds:.0f} s. {REMEDY}"
    if trial.returncode:
        cause = " ".join(trial.stdout.split()) or f"status {trial.returncode}"
        return f"NCCL failed ({cause}). {REMEDY}"
    return None


def _add_up(backend: str, place: str, rank: int, size: int, device: str) -> None:
    import torch
    from torch import distributed

    distributed.init_process_group(backend, place, world_size=size, rank=rank)
    if device != "cpu":
        torch.cuda.set_device(device)
    ones = torch.ones(TRIAL_VALUES, device=device)
    distributed.all_reduce(ones)
    if not (ones == size).all():
        raise ArithmeticError("the sum is wrong")
    distributed.destroy_process_group()


if __name__ == "__main__":
    backend, place, rank, size, device = sys.argv[1:]
    try:
        _add_up(backend, place, int(rank), int(size), device)
    except Exception as error:
        sys.stdout.write(str(error))  # torch fills the other stream with its own logs
        sys.exit(1)
