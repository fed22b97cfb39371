"""Submitting Ray tasks a few at a time.

Ray fetches the arguments of every waiting task. If they are on disk, they fill the object store and leave no room for
the results.
"""

from typing import Any

import ray

TASKS_PER_CPU = 3


class Pacer:
    def __init__(self) -> None:
        self.running: list[Any] = []

    def submit(self, task: Any, returns: int, *arguments: Any) -> Any:
        """As `task.remote` would, once few enough of the earlier ones are left."""
        while len(self.running) >= TASKS_PER_CPU * ray.cluster_resources().get("CPU", 1):
            _, self.running = ray.wait(self.running, fetch_local=False)
        handles = task.options(num_returns=returns).remote(*arguments)
        self.running.append(handles if returns == 1 else handles[0])
        return handles
