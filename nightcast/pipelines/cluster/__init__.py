"""The Ray cluster: joining or starting one, and planning its use. Ray is imported only once it is needed."""

from nightcast.pipelines.cluster.connection import connect
from nightcast.pipelines.cluster.embedded import is_embedded
from nightcast.pipelines.cluster.paths import lasting_folder
from nightcast.pipelines.cluster.plan import WorkerPlan, plan_workers

__all__ = ["WorkerPlan", "connect", "is_embedded", "lasting_folder", "plan_workers"]
