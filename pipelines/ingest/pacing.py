"""Submitting Ray tasks a few at a time.

Ray fetches the arguments of every waiting task. If they are on disk, they fill the object store and leave no room for
the results.
"""

import math
import time
from typing import Any

import ray

from ..cluster.nodes import tasks_at_once

RECOUNT_SECONDS = 1  # machines may arrive meanwhile


class Pacer:
    def __init__(self) -> None:
        self.running: list[Any] = []
        self.most = 0
        self.counted = -math.inf  # when

    def submit(self, task: Any, returns: int, *arguments: Any) -> Any:
        """As `task.remote` would, once few enough of the earlier ones are left."""
        if time.monotonic() - self.counted > RECOUNT_SECONDS:
            self.most = tasks_at_once()
            self.counted = time.monotonic()
        while len(self.running) >= self.most:
            _, self.running = ray.wait(self.running, fetch_local=False)
        handles = task.options(num_returns=returns).remote(*arguments)
        self.running.append(handles if returns == 1 else handles[0])
        return handles
