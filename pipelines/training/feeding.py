"""Keeping a GPU fed: its batches are made by threads while it works, in memory that it can copy from unattended."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from itertools import islice

import torch

from ...models.training import Batch

JOBS_PER_THREAD = 2  # that are under way or waiting to be taken


@dataclass(frozen=True)
class Feeder:
    """With no threads, a batch is made when it is asked for."""

    threads: int = 0
    gpu: str | None = None  # for which the batches are pinned

    @classmethod
    def of(cls, device: str) -> "Feeder":
        """A CPU that trains has no time to spare for threads."""
        return cls() if device == "cpu" else cls(torch.get_num_threads(), device)

    def run(self, jobs: Iterator[Callable[[], Batch]]) -> Iterator[Batch]:
        """What each job makes, in the jobs' order."""
        if not self.threads:
            yield from (job() for job in jobs)
            return
        with ThreadPoolExecutor(self.threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            started = (pool.submit(self._make, job) for job in jobs)
            waiting = deque(islice(started, JOBS_PER_THREAD * self.threads))
            while waiting:
                waiting.extend(islice(started, 1))
                yield waiting.popleft().result()

    def _make(self, job: Callable[[], Batch]) -> Batch:
        batch = job()
        if self.gpu is None:
            return batch
        with torch.cuda.device(self.gpu):  # a new thread would otherwise open the machine's first GPU
            return tuple(part.pin_memory() for part in batch)
