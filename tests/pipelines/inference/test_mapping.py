"""Blocks on CPUs and GPUs. The GPU workers are real Ray actors that only pretend to have one."""

import sys
import time

import pyarrow as pa
import pytest
import ray
import torch

from nightcast.pipelines.cluster import devices
from nightcast.pipelines.inference import mapping


class Pretending(mapping._GpuWorker):
    def start(self, work):
        devices.use_device("cuda")
        self.work = work


@pytest.fixture
def one_gpu_worker(ray_cluster, monkeypatch):
    """It takes one of the two CPUs."""
    ray.cloudpickle.register_pickle_by_value(sys.modules[__name__])
    monkeypatch.setattr(mapping, "_GpuWorker", Pretending)
    monkeypatch.setattr(mapping, "_gpu_shares", lambda: [0])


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


def test_cpus_and_gpus_take_blocks_from_one_queue_and_load_the_model_once(one_gpu_worker, tmp_path):
    numbers, places, loads = zip(*mapping.map_tables(numbered(6), Counting(tmp_path), gpus=True), strict=True)
    assert sorted(numbers) == list(range(6))
    assert set(places) == {"cpu", "cuda"}
    assert set(loads) == {1}


def test_cpus_do_the_block_that_a_gpu_fails_on(one_gpu_worker):
    def work(block):
        if devices.current_device() == "cuda":
            raise MemoryError
        return block["number"][0].as_py()

    assert sorted(mapping.map_tables(numbered(3), work, gpus=True)) == [0, 1, 2]


def test_an_error_on_a_cpu_is_raised(one_gpu_worker):
    with pytest.raises(ZeroDivisionError):
        mapping.map_tables(numbered(2), lambda _: 1 / 0, gpus=True)


def test_an_idle_gpu_takes_over_from_a_slow_cpu_once_that_has_stopped(one_gpu_worker, monkeypatch, tmp_path):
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

    done = mapping.map_to_blocks(numbered(2), work, gpus=True).take_all()
    assert done == [{"device": "cuda", "after_cpu": False}, {"device": "cuda", "after_cpu": True}]


def test_each_table_stays_one_block_however_large(ray_cluster):
    blocks = numbered(3)
    blocks.context.target_max_block_size = 100
    mapped = mapping.map_to_blocks(blocks, lambda block: block.take([0] * 1000))
    tables = ray.get(mapped.to_arrow_refs())
    assert sorted(table["number"].to_pylist() for table in tables) == [[number] * 1000 for number in range(3)]


def test_a_gpu_predicts_without_tf32(monkeypatch):
    monkeypatch.setattr(mapping, "try_gpu", devices.Gpu)
    monkeypatch.setattr(devices, "_device", "cpu")
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", True)
    mapping._GpuWorker().start(len)
    assert not torch.backends.cudnn.allow_tf32
