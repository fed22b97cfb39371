import pytest

from nightcast.pipelines.cluster.nodes import Node
from nightcast.pipelines.cluster.workers import WorkerPlan, plan_for
from nightcast.pipelines.core.errors import InputError

GPU = Node(8, 1)


@pytest.mark.parametrize(
    ("live", "scalable", "workers", "gpus", "plan"),
    [
        ([Node(2)], [], None, None, WorkerPlan(1, 2, False)),
        ([Node(2)], [], 2, None, WorkerPlan(2, 1, False)),
        ([Node(1), Node(1)], [], None, None, WorkerPlan(2, 1, False)),
        ([Node(64)], [], None, None, WorkerPlan(8, 8, False)),
        ([Node(2), Node(32)], [], None, None, WorkerPlan(4, 8, False)),
        ([Node(3), Node(3)], [], 3, None, WorkerPlan(3, 1, False)),
        ([Node(0)], [Node(16)] * 3, None, None, WorkerPlan(2, 8, False)),
        ([Node(4), Node(96, 4)], [], None, None, WorkerPlan(4, 8, True)),
        ([Node(2, 4)], [], None, None, WorkerPlan(2, 1, True)),
        ([Node(4)], [GPU] * 4, None, None, WorkerPlan(1, 8, True)),
        ([Node(4), GPU], [GPU] * 4, 4, None, WorkerPlan(4, 8, True)),
        ([Node(0)], [GPU, Node(6)], None, False, WorkerPlan(1, 6, False)),
        ([Node(4)], [GPU] * 4, None, False, WorkerPlan(1, 4, False)),
    ],
)
def test_the_plan_fits_the_nodes(live, scalable, workers, gpus, plan):
    assert plan_for(live, scalable, workers=workers, gpus=gpus) == plan


@pytest.mark.parametrize(
    ("live", "scalable", "workers", "gpus", "cause"),
    [
        ([Node(2)], [], 3, None, "room for 2"),
        ([Node(2)], [], None, True, "no GPU"),
        ([Node(0)], [], None, None, "no CPU"),
        ([Node(4), GPU], [GPU] * 4, 5, None, "room for 4"),
    ],
)
def test_a_plan_that_could_never_start_is_refused(live, scalable, workers, gpus, cause):
    with pytest.raises(InputError, match=cause):
        plan_for(live, scalable, workers=workers, gpus=gpus)
