"""A cluster that other work uses too, and one whose machines come and go."""

from contextlib import contextmanager
from pathlib import Path
from unittest.mock import MagicMock

import pytest
import ray
import yaml

from nightcast.pipelines.cluster import arrival, nodes, workers
from nightcast.pipelines.cluster.arrival import await_workers
from nightcast.pipelines.cluster.nodes import Node
from nightcast.pipelines.cluster.workers import WorkerPlan, plan_workers
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.ingest.pacing import Pacer
from nightcast.pipelines.training.ray_train import on_workers
from nightcast.pipelines.training.sizing import Size
from tests.panels import config_for

HEAD = {"CPU": 8, "node:__internal_head__": 1}
CPU_MACHINE = {"CPU": 16}
GPU_MACHINE = {"CPU": 8, "GPU": 1}
EXAMPLE = Path(__file__).parents[3] / "cluster.yaml"


@contextmanager
def held(cpus):
    group = ray.util.placement_group([{"CPU": cpus}])
    ray.get(group.ready())
    try:
        yield
    finally:
        ray.util.remove_placement_group(group)


@pytest.fixture
def impatient(ray_cluster, monkeypatch):
    monkeypatch.setattr(arrival, "FIRST_SECONDS", 10)
    monkeypatch.setattr(nodes, "SETTLING_SECONDS", 1, raising=False)


@pytest.fixture
def machines(monkeypatch):
    """The resources of the nodes that are up, in the cluster of cluster.yaml."""
    up = [HEAD]

    def live():
        return [{"NodeID": str(number), "Alive": True, "Resources": each} for number, each in enumerate(up)]

    monkeypatch.setattr(ray, "nodes", live)
    monkeypatch.setattr(ray, "cluster_resources", lambda: {"CPU": sum(each["CPU"] for each in up)})
    monkeypatch.setattr(nodes, "is_embedded", lambda: False)
    monkeypatch.setattr(nodes, "CLUSTER_FILE", str(EXAMPLE))
    return up


def test_a_cpu_that_other_work_holds_is_left_out_of_the_plan(impatient):
    run = Run(config_for())
    with held(1):
        assert await_workers(run) == WorkerPlan(1, 1, False)
    assert run.faults == []
    assert run.warnings[0].startswith("Training got 1 CPU instead of 2 CPUs")


def test_a_cpu_that_other_work_holds_is_not_counted_on_for_prediction(impatient, monkeypatch):
    monkeypatch.setattr(nodes, "is_embedded", lambda: False)
    with held(1):
        assert nodes.free_cpus() == 1


def test_training_starts_smaller_if_its_cpus_are_taken_after_they_were_planned(impatient, monkeypatch, tmp_path):
    monkeypatch.setenv("RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S", "1")
    with held(1):
        assert on_workers([lambda plan: plan], WorkerPlan(1, 2, False), 30, str(tmp_path)) == [WorkerPlan(1, 1, False)]


@pytest.mark.parametrize(
    ("plan", "free", "smaller"),
    [
        (WorkerPlan(4, 8, False), [Node(64)], WorkerPlan(4, 8, False)),
        (WorkerPlan(4, 8, False), [Node(8), Node(8), Node(8), Node(7)], WorkerPlan(4, 7, False)),
        (WorkerPlan(4, 8, False), [Node(8), Node(8), Node(8), Node(1)], WorkerPlan(3, 8, False)),
        (WorkerPlan(2, 8, True), [Node(8, 1), Node(1, 1)], WorkerPlan(2, 1, True)),
        (WorkerPlan(2, 8, True), [Node(8, 1), Node(8)], WorkerPlan(1, 8, True)),
        (WorkerPlan(2, 8, True), [Node(0, 1), Node(8)], None),
    ],
)
def test_a_plan_shrinks_to_the_most_cpus_or_gpus_that_are_free(plan, free, smaller):
    assert workers.shrunk(plan, free) == smaller


@pytest.mark.parametrize("gpus", [None, False])
def test_the_size_of_networks_does_not_depend_on_how_many_machines_have_arrived(machines, gpus):
    levels = set()
    for machine in [CPU_MACHINE, GPU_MACHINE] * 4:
        levels.add(Size.of(plan_workers(config_for(gpus=gpus)), 600, 10**8).level)
        machines.append(machine)
    assert levels == {1 if gpus is False else 2}


def test_machines_that_are_always_up_do_count_towards_the_size(machines, monkeypatch, tmp_path):
    declared = yaml.safe_load(EXAMPLE.read_text())
    declared["available_node_types"]["gpu"]["min_workers"] = 4
    (tmp_path / "cluster.yaml").write_text(yaml.dump(declared))
    monkeypatch.setattr(nodes, "CLUSTER_FILE", str(tmp_path / "cluster.yaml"))
    machines += [GPU_MACHINE] * 4
    assert Size.of(plan_workers(config_for()), 600, 10**8).level == 3


def test_only_a_night_with_a_small_fraction_of_its_usual_workers_trains_smaller_networks():
    usual = WorkerPlan(16, 8, False)
    plans = [WorkerPlan(count, cpus, False, usual=usual) for count, cpus in [(16, 8), (15, 8), (2, 8), (1, 2)]]
    assert [Size.of(plan, 300, 10**8).level for plan in plans] == [2, 2, 2, 1]


def kinds_started_for(cpus, cpu_machines):
    """What Ray's own autoscaler adds to cluster.yaml's cluster for tasks of so many CPUs."""
    from ray.autoscaler._private import resource_demand_scheduler as scheduler

    kinds = yaml.safe_load(EXAMPLE.read_text())["available_node_types"]
    kinds["head"]["max_workers"] = 0
    waiting = [{"CPU": 1}] * (cpus - HEAD["CPU"] - cpu_machines * CPU_MACHINE["CPU"])

    def score(*arguments):
        return scheduler._default_utilization_scorer(*arguments, node_availability_summary=None)

    started, _ = scheduler.get_nodes_for(kinds, {"head": 1, "cpu": cpu_machines}, "head", 8, waiting, score)
    return set(started)


def test_tasks_that_wait_for_a_cpu_start_cpu_machines():
    assert kinds_started_for(24, cpu_machines=0) == {"cpu"}


@pytest.mark.parametrize("cpu_machines", range(5))
def test_no_stage_asks_for_so_many_cpus_that_a_gpu_machine_starts(machines, cpu_machines):
    machines += [CPU_MACHINE] * cpu_machines
    for cpus in (nodes.tasks_at_once(), nodes.cpus_within_reach(), workers.most_workers(use_gpu=False)):
        assert kinds_started_for(cpus, cpu_machines) == ({"cpu"} if cpu_machines < 4 else set())


def test_ingest_keeps_no_task_waiting_once_every_cpu_machine_is_up(machines, monkeypatch):
    machines += [CPU_MACHINE] * 4
    monkeypatch.setattr(ray, "wait", lambda running, **_: (running[:1], running[1:]))
    pacer = Pacer()
    for _ in range(300):
        pacer.submit(MagicMock(), 1)
    assert len(pacer.running) == HEAD["CPU"] + 4 * CPU_MACHINE["CPU"]
