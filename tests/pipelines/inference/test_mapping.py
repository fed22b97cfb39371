"""Blocks on CPUs and GPUs. The GPU workers are real Ray actors that only pretend to have one."""

import os
import sys
import time
from contextlib import closing

import mlflow
import pyarrow as pa
import pytest
import ray
import torch

from nightcast.models.gpus import Room
from nightcast.pipelines.cluster import devices
from nightcast.pipelines.cluster.nodes import Node
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.forecast.learning import retrain
from nightcast.pipelines.forecast.learning.pretrained import Pace
from nightcast.pipelines.forecast.members.kinds import kind_of
from nightcast.pipelines.inference import gpus, mapping
from tests.panels import config_for, night_of, stores


@pytest.fixture
def gate(tmp_path):
    """A GPU worker starts once this file exists."""
    (tmp_path / "gate").touch()
    return tmp_path / "gate"


@pytest.fixture
def pool(ray_cluster, monkeypatch, gate):
    """With one worker, which takes one of the two CPUs."""

    class Pretending(gpus._GpuWorker):
        def start(self):
            wait_for(gate)
            devices.use_device("cuda")
            return devices.Gpu(24), "the only one"

    ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    node = ray.get_runtime_context().get_node_id()
    monkeypatch.setattr(gpus, "_GpuWorker", Pretending)
    monkeypatch.setattr(gpus, "live_nodes", lambda: {node: Node(2, 1)})
    monkeypatch.setattr(gpus, "_places", lambda: [(node, 0)])
    run = Run(config_for())
    with closing(gpus.GpuPool(run)) as pool, run.stage("predict"):
        yield pool


def numbered(count):
    return ray.data.from_arrow([pa.table({"number": [number]}) for number in range(count)])


def wait_for(path):
    for _ in range(400):
        if path.exists():
            return
        time.sleep(0.05)


class Counting:
    """Says where each block was done, and how often its model has been loaded there."""

    loads = 0

    def __init__(self, folder):
        self.folder = folder

    def __call__(self, block):
        devices.loaded_once(self, lambda: setattr(self, "loads", self.loads + 1))
        device = devices.current_device()
        if device == "cuda":
            wait_for(self.folder / "cpu")
        (self.folder / device).touch()
        return block["number"][0].as_py(), device, self.loads


def test_cpus_and_gpus_take_blocks_from_one_queue_and_load_the_model_once(pool, tmp_path):
    numbers, places, loads = zip(*mapping.map_tables(numbered(6), Counting(tmp_path), gpus=pool), strict=True)
    assert sorted(numbers) == list(range(6))
    assert set(places) == {"cpu", "cuda"}
    assert set(loads) == {1}
    assert (pool.run.used, pool.run.faults) == ({"predict": {"cpu", "gpu"}}, [])


def test_a_worker_lasts_from_pass_to_pass_and_holds_no_cpu_between_them(pool):
    first = mapping.map_tables(numbered(1), lambda _: os.getpid(), gpus=pool)
    assert ray.get(ray.remote(num_cpus=2)(lambda: "ran").remote(), timeout=120) == "ran"
    assert mapping.map_tables(numbered(1), lambda _: os.getpid(), gpus=pool) == first
    assert pool.run.used == {"predict": {"gpu"}}


def test_a_worker_that_starts_late_degrades_the_run_and_still_joins_in(pool, gate, monkeypatch):
    def where():
        return mapping.map_tables(numbered(1), lambda _: devices.current_device(), gpus=pool)

    gate.unlink()
    monkeypatch.setattr(gpus, "START_SECONDS", 0)
    assert where() == ["cpu"]
    assert "had not started" in pool.run.faults[0]
    gate.touch()
    pool.admit(120)
    assert where() == ["cuda"]


def test_cpus_do_the_block_that_a_gpu_fails_on_and_the_run_is_told_why(pool):
    def work(block):
        if devices.current_device() == "cuda":
            raise MemoryError("CUDA out of memory")
        return block["number"][0].as_py()

    assert sorted(mapping.map_tables(numbered(3), work, gpus=pool)) == [0, 1, 2]
    assert pool.run.faults == ["A GPU's worker failed, so others did its work: MemoryError: CUDA out of memory"]
    assert (pool.run.used, pool.workers()) == ({"predict": {"cpu"}}, {"cpu": 2})


def test_a_pretrained_model_counts_a_shared_gpu_once_and_the_cpus_if_it_fails_there(pool, monkeypatch):
    def timing():
        return Pace(devices.current_device(), 0, (1, 1), 512, False)

    def failing():
        assert devices.current_device() == "cpu"
        return timing()

    two = gpus._places() * 2
    monkeypatch.setattr(gpus, "_places", lambda: two)
    assert pool.workers() == {"cuda": 2}
    assert [pace.device for pace in retrain._paces(pool, timing)] == ["cuda"]
    assert [pace.device for pace in retrain._paces(pool, failing)] == ["cpu", "cpu"]


@pytest.mark.parametrize(
    ("node", "shares"),
    [(Node(16, 1), [1 / 4] * 4), (Node(4, 2), [1 / 2] * 4), (Node(1, 2), [1]), (Node(0, 1), []), (Node(8), [])],
)
def test_the_workers_are_spread_over_all_gpus_that_have_a_cpu(monkeypatch, node, shares):
    monkeypatch.setattr(gpus, "usable_nodes", lambda: {"node": node})
    assert [share for _, share in gpus._places()] == shares


def test_a_night_with_totals_backtests_and_predicts_on_the_gpu_and_says_so(pool, tmp_path, monkeypatch):
    """Its member pretends to use one."""
    monkeypatch.setattr(kind_of("seasonal_naive"), "uses_gpus", True)
    monkeypatch.setattr(retrain, "LEAST_POINTS", 1)
    night = night_of(tmp_path, stores(), totals=[[]])
    where = night.manifest()["devices"]
    assert (where["ingest"], where["predict"], night.run.faults) == ("cpu", "gpu", [])
    assert "gpu" in where["backtest"]
    tags = mlflow.MlflowClient(night.run.config.tracking_uri).get_run(night.mlflow_run_id).data.tags
    assert tags["device/predict"] == "gpu"


def test_a_batch_that_had_to_shrink_is_noted_and_is_no_fault(pool):
    def work(_):
        room = Room(2)

        def forecast():
            if room.windows > 1:
                raise torch.OutOfMemoryError
            return devices.current_device()

        return room.attempt(forecast, 2)

    assert mapping.map_tables(numbered(1), work, gpus=pool) == ["cuda"]
    assert pool.run.faults == []
    assert "ran out of memory" in pool.run.warnings[0]


def test_an_error_on_a_cpu_is_raised(pool):
    with pytest.raises(ZeroDivisionError):
        mapping.map_tables(numbered(2), lambda _: 1 / 0, gpus=pool)


def test_an_idle_gpu_takes_over_from_a_slow_cpu_once_that_has_stopped(pool, monkeypatch, tmp_path):
    monkeypatch.setattr(mapping, "LEAST_PATIENCE_SECONDS", 0)
    monkeypatch.setattr(mapping, "PATIENCE", 0)

    def work(block):
        if devices.current_device() == "cuda":
            wait_for(tmp_path / "begun")
        else:
            try:
                (tmp_path / "begun").touch()
                wait_for(tmp_path / "never")
            finally:
                (tmp_path / "stopped").touch()
        return pa.table({"device": [devices.current_device()], "after_cpu": [(tmp_path / "stopped").exists()]})

    done = mapping.transform_blocks(numbered(2), work, gpus=pool).take_all()
    assert done == [{"device": "cuda", "after_cpu": False}, {"device": "cuda", "after_cpu": True}]


def test_each_table_stays_one_block_however_large(ray_cluster):
    blocks = numbered(3)
    blocks.context.target_max_block_size = 100
    mapped = mapping.transform_blocks(blocks, lambda block: block.take([0] * 1000))
    tables = ray.get(mapped.to_arrow_refs())
    assert sorted(table["number"].to_pylist() for table in tables) == [[number] * 1000 for number in range(3)]


def test_a_gpu_predicts_without_tf32(ray_cluster, monkeypatch):
    monkeypatch.setattr(gpus, "try_gpu", devices.Gpu)
    monkeypatch.setattr(devices, "_device", "cpu")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    gpus._GpuWorker().start()
    assert not torch.backends.cudnn.allow_tf32
