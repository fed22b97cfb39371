"""The device of this process: whether torch can use the GPU that Ray has given it, and what is loaded there."""

import warnings
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from ..core.errors import one_line

T = TypeVar("T")

_device = "cpu"
_loaded: dict[int, Any] = {}


@dataclass(frozen=True)
class Gpu:
    memory: float = 0.0  # GiB
    fault: str | None = None  # why it cannot be used, with the remedy
    has_cuda: bool = True  # whether the installed torch is built for GPUs at all


class GpuFailed(RuntimeError):
    """A GPU that work was planned for cannot be used."""


def current_device() -> str:
    """The CPU, unless this process is a worker that has been given a GPU and can use it."""
    return _device


def use_device(device: str) -> None:
    global _device
    _device = device


def loaded_once(owner: object, load: Callable[[], T]) -> T:
    """What `load` gave the first time, for as long as `owner` lives: a member's torch module, say."""
    if id(owner) not in _loaded:
        _loaded[id(owner)] = load()
        weakref.finalize(owner, _loaded.pop, id(owner), None)
    return _loaded[id(owner)]


def with_slowdowns(work: Callable[[], T]) -> tuple[T, list[str]]:
    """What `work` returns, and whatever slowed its GPU. A warning on one of Ray's workers would reach nobody."""
    from ...models.gpus import Slowed

    with warnings.catch_warnings(record=True, action="always", category=Slowed) as caught:
        result = work()
    return result, [str(each.message) for each in caught if each.category is Slowed]


def try_gpu(device: str = "cuda") -> Gpu:
    """Compute on the GPU. Its driver may be too old for this torch, or torch may have no kernels for it."""
    import torch

    if not torch.version.cuda and not torch.version.hip:
        return Gpu(fault=f"torch {torch.__version__} is built without CUDA. Install a CUDA build.", has_cuda=False)
    try:
        square = torch.ones(8, 8, device=device)
        (square @ square).sum().item()
        return Gpu(torch.cuda.get_device_properties(device).total_memory / 2**30)
    except (RuntimeError, AssertionError) as error:
        return Gpu(
            fault=f"torch {torch.__version__} needs a driver for CUDA {torch.version.cuda} ({one_line(error)}). "
            "Update the driver, or install a torch built for the CUDA that `nvidia-smi` shows."
        )
