"""The Ray cluster: joining or starting one, and planning its use. Ray is imported only once it is needed."""

from .arrival import await_workers
from .connection import connect
from .devices import current_device
from .embedded import is_embedded
from .nodes import free_cpus
from .paths import lasting_folder
from .workers import WorkerPlan, plan_workers, threads_for

__all__ = [
    "WorkerPlan",
    "await_workers",
    "connect",
    "current_device",
    "free_cpus",
    "is_embedded",
    "lasting_folder",
    "plan_workers",
    "threads_for",
]
