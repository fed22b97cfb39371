"""What the workers of a torch process group do together. Without a group, each function has nothing to do.

A worker that raises an error would leave the others waiting in their next collective. So every collective starts with
a roll call, and a worker that has failed answers one last roll call with its error, which all then raise.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor, distributed


class WorkerFailed(RuntimeError):
    """Some worker has raised an error, and every worker raises this one."""


def is_shared() -> bool:
    return distributed.is_initialized() and distributed.get_world_size() > 1


@contextmanager
def together() -> Iterator[None]:
    """All workers leave this block in the same way: with no error, or with the same `WorkerFailed`."""
    try:
        yield
    except (WorkerFailed, distributed.DistError):
        raise
    except Exception as error:
        _roll_call(error=f"{type(error).__name__}: {error}")
        raise
    _roll_call()


def mean_over_workers(value: float | Tensor) -> float:
    """One number on which all workers agree, so that they take the same decisions."""
    return _roll_call(float(value))


def share_gradients(parameters: Sequence[Tensor]) -> None:
    """Give each parameter the workers' mean gradient, in one message."""
    if not is_shared():
        return
    gradients = []
    for each in parameters:
        each.grad = torch.zeros_like(each) if each.grad is None else each.grad
        gradients.append(each.grad)
    flat = torch.cat([each.flatten() for each in gradients])
    _roll_call()
    with _lost_workers():
        distributed.all_reduce(flat)
    flat /= distributed.get_world_size()
    means = flat.split([each.numel() for each in gradients])
    torch._foreach_copy_(gradients, [mean.view(each.shape) for mean, each in zip(means, gradients, strict=True)])


@torch.no_grad()
def copy_from_first(tensors: Iterable[Tensor]) -> None:
    for tensor in tensors if is_shared() else ():
        copy = tensor.contiguous()
        _roll_call()
        with _lost_workers():
            distributed.broadcast(copy, 0)
        tensor.copy_(copy)


def _roll_call(value: float = 0.0, error: str | None = None) -> float:
    """The mean of `value`, if no worker has an error."""
    if not is_shared():
        return value
    workers, answers = distributed.get_world_size(), torch.tensor([value, error is not None], dtype=torch.float64)
    with _lost_workers():
        distributed.all_reduce(answers)
        if not answers[1]:
            return float(answers[0]) / workers
        errors: list[str | None] = [None] * workers
        distributed.all_gather_object(errors, error)
    raise WorkerFailed(next(f"{each} (on worker {rank})" for rank, each in enumerate(errors) if each))


@contextmanager
def _lost_workers() -> Iterator[None]:
    """Gloo raises a bare RuntimeError when a worker has gone. No roll call may follow that."""
    try:
        yield
    except RuntimeError as error:
        raise distributed.DistError(str(error)) from error
