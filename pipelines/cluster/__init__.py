"""The Ray cluster: joining or starting one, and planning its use. Ray is imported only once it is needed."""

from .connection import connect
from .embedded import is_embedded
from .paths import lasting_folder
from .workers import WorkerPlan, plan_workers, threads_for

__all__ = ["WorkerPlan", "connect", "is_embedded", "lasting_folder", "plan_workers", "threads_for"]
