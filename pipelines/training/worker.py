"""One worker's share of the panel and its device, whether on Ray Train or in the caller's own process."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from ..cluster.workers import threads_for
from ..core.panel import Panel
from .board import Board


@dataclass(frozen=True)
class Worker:
    shards: Sequence[Callable[[], Panel]]  # loaded one at a time, so they need not fit in memory together
    rank: int = 0
    device: str = "cpu"
    board: Board = field(default_factory=Board)


@contextmanager
def sparing_threads() -> Iterator[None]:
    """For torch in the caller's own process, where Ray has not set the threads."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(min(before, threads_for(os.cpu_count() or 1)))
    try:
        yield
    finally:
        torch.set_num_threads(before)
