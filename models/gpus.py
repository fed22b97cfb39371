"""Getting work through a GPU: many small operations launched as one, and fewer windows at once if memory runs out."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")
Outputs = Sequence[Tensor | None]

REHEARSALS = 2  # so that the libraries have made their plans and workspaces, which a capture cannot do
TOLERANCE = 0.02  # between a replay and the work itself: a GPU adds up in no fixed order, and bfloat16 is coarse


class Slowed(UserWarning):
    """The GPU gives the right numbers, but more slowly than it might."""


@dataclass
class Room:
    """How many windows a device is given at once."""

    windows: int = sys.maxsize

    def attempt(self, work: Callable[[], T], count: int) -> T:
        """Do `work` on so many windows. Whenever memory runs out, it may take half as many at once, as few as one."""
        while True:
            taken = min(self.windows, count)
            try:
                return work()
            except torch.OutOfMemoryError:
                if taken == 1:
                    raise
            self.windows = math.ceil(taken / 2)
            warnings.warn("The GPU ran out of memory, so it took fewer windows at once.", Slowed, stacklevel=1)

    def parts(self, count: int) -> list[slice]:
        """Of so many windows."""
        return [slice(first, first + self.windows) for first in range(0, count, self.windows)]


class Captured:
    """Some `work` on a GPU, which from its second batch is replayed as a CUDA graph.

    A replay runs no Python. So the work must not read a tensor's values on the host, copy any from there, or change
    anything but its outputs. Each replay overwrites those.
    """

    def __init__(self, work: Callable[[Sequence[Tensor]], Outputs]) -> None:
        self.work = work
        self.inputs: list[Tensor] = []
        self.outputs: Outputs = []
        self.graph: torch.cuda.CUDAGraph | None = None
        self.has_failed = False

    def __call__(self, batch: Sequence[Tensor]) -> Outputs:
        if not self.inputs:
            self.inputs = [part.clone() for part in batch]
            return self.work(batch)
        if self.has_failed or [part.shape for part in batch] != [part.shape for part in self.inputs]:
            return self.work(batch)
        if self.graph:
            return self._replay(self.graph, batch)
        try:
            return self._capture_and_check(batch)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError as error:
            self.has_failed = True
            cause = str(error).partition("\n")[0]
            warnings.warn(f"A step could not be captured, so the GPU trained slowly: {cause}", Slowed, stacklevel=1)
        return self.work(batch)

    def _capture_and_check(self, batch: Sequence[Tensor]) -> Outputs:
        """It is captured on the first batch and checked on this one, which shows any value that was frozen into it."""
        device = batch[0].device
        with torch.random.fork_rng([device]):  # the replay then drops out the same values
            expected = _sizes(self.work(batch))
        with torch.random.fork_rng([device]):
            graph = self._capture(_side_stream(device))
        found = _sizes(self._replay(graph, batch))
        if not found.allclose(expected, rtol=TOLERANCE, equal_nan=True):
            raise RuntimeError(f"its replay gave {found.tolist()} for {expected.tolist()}")
        self.graph = graph
        return self.outputs

    def _capture(self, stream: torch.cuda.Stream) -> torch.cuda.CUDAGraph:
        graph = torch.cuda.CUDAGraph()
        torch.cuda.synchronize(stream.device)
        try:
            with torch.cuda.stream(stream):  # a capture that fails does not itself go back to the usual stream
                with never_waiting():  # a wait would spoil the capture, from which torch does not fully recover
                    for _ in range(REHEARSALS):
                        self.work(self.inputs)
                # NCCL's own threads make calls that would spoil a capture in the default mode.
                with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
                    self.outputs = self.work(self.inputs)
        finally:
            torch.cuda.synchronize(stream.device)
        return graph

    def _replay(self, graph: torch.cuda.CUDAGraph, batch: Sequence[Tensor]) -> Outputs:
        for kept, part in zip(self.inputs, batch, strict=True):
            kept.copy_(part)
        graph.replay()
        return self.outputs


@contextmanager
def never_waiting() -> Iterator[None]:
    """An operation for which the host would wait for a GPU raises a RuntimeError instead."""
    before = torch.cuda.get_sync_debug_mode()
    with warnings.catch_warnings(action="ignore"):  # that the mode is a prototype
        torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode(before)


def _sizes(outputs: Outputs) -> Tensor:
    """The norm of the first, which is a step's loss, and that of all the others together."""
    norms = torch.stack([each.float().norm() for each in outputs if each is not None])
    return torch.stack([norms[0], norms[1:].norm()])


@cache
def _side_stream(device: torch.device) -> torch.cuda.Stream:
    """A capture needs one. Each new one would keep a workspace of cuBLAS for good."""
    return torch.cuda.Stream(device)
