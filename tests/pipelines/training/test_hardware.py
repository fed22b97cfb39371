"""Machines that come late, GPUs that do not work, and sizes that suit them. No GPU is real."""

import itertools
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
import ray
import torch

from nightcast.models import training
from nightcast.models.gpus import Slowed
from nightcast.models.training import Recipe, fit
from nightcast.models.workers import WorkerFailed, mean_over_workers, together
from nightcast.pipelines.cluster import arrival, devices, nccl
from nightcast.pipelines.cluster.arrival import await_workers
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.training import rendezvous, tune
from nightcast.pipelines.training.ray_train import on_workers
from nightcast.pipelines.training.sizing import LAPTOP, Size
from tests.panels import config_for

SETTINGS = {"width": 8, "hidden": 8, "layers": 1, "batch_size": 64, "steps": 100_000, "learning_rate": 0.004}
GPU = WorkerPlan(1, 8, True, 24)


def grown(plan, seconds, windows):
    return Size.of(plan, seconds, windows).grow(SETTINGS, windows, 1)


@pytest.mark.parametrize(("plan", "seconds"), [(LAPTOP, 300), (LAPTOP, 20), (WorkerPlan(2, 1, False), 300)])
def test_a_laptop_keeps_its_sizes_on_any_panel(plan, seconds):
    assert grown(plan, seconds, 10**9) == SETTINGS


def test_sizes_grow_with_the_device_the_workers_the_budget_and_the_panel():
    one, many = grown(GPU, 300, 10**8), grown(WorkerPlan(8, 8, True, 24), 3600, 10**8)
    assert [(each["width"], each["layers"], each["batch_size"]) for each in (one, many)] == [
        (32, 2, 1024),
        (128, 3, 256),
    ]
    assert one["steps"] * 1024 == 4 * 100_000 * 64
    assert one["learning_rate"] == 0.008
    assert grown(LAPTOP, 3600, 10**8)["width"] == 16
    assert grown(GPU, 3600, 5000) == SETTINGS
    assert grown(WorkerPlan(1, 8, True, 6), 300, 10**8)["batch_size"] == 256


@pytest.mark.parametrize(
    ("wanted", "has_bfloat16", "precision"),
    [(False, True, None), (True, True, torch.bfloat16), (True, False, torch.float16)],
)
def test_a_gpu_trains_in_mixed_precision_only_if_the_model_wants_it(monkeypatch, wanted, has_bfloat16, precision):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: has_bfloat16)
    assert training._precision(torch.device("cuda"), Recipe(1, 0.1, bfloat16=wanted)) == precision


def test_a_driver_that_is_too_old_is_named(monkeypatch):
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    assert "needs a driver for CUDA 13.0" in devices.try_gpu("cuda:99").fault


def backends_chosen(monkeypatch, working):
    """Start Ray Train's backend on pretended workers, whose GPUs are `working` or not."""

    class Group(list):
        def execute(self, _):
            return [devices.Gpu(fault=None if works else "no driver") for works in self]

        def execute_single(self, *_):
            return "file:///unused"

        def execute_single_async(self, _, function, *arguments):
            return function(*arguments)

    chosen = []
    monkeypatch.setattr(torch.distributed, "is_nccl_available", lambda: True)
    monkeypatch.setattr(torch.distributed, "init_process_group", lambda name, *_: chosen.append(name))
    monkeypatch.setattr(devices, "_device", "cpu")
    monkeypatch.setattr(rendezvous, "_gpu_fault", None)
    monkeypatch.setattr(ray, "get", list)
    monkeypatch.setattr(ray.train.torch, "get_device", lambda: "cuda:99")
    rendezvous.torch_config().backend_cls().on_start(Group(working), None)
    return chosen


@pytest.mark.parametrize(
    ("working", "faults", "backend"),
    [
        ([True, True], [None, None], "cpu:gloo,cuda:nccl"),
        ([True, True], [None, "NCCL failed"], "gloo"),
        ([True, False], [], "gloo"),
    ],
)
def test_nccl_is_chosen_only_if_it_and_the_gpu_work_on_every_worker(monkeypatch, working, faults, backend):
    monkeypatch.setattr(rendezvous, "try_nccl", lambda place, rank, *_: faults[rank])
    assert backends_chosen(monkeypatch, working) == [backend] * 2
    assert devices.current_device() == ("cuda:99" if all(working) else "cpu")
    assert rendezvous.gpu_fault() == (None if all(working) else "no driver")


def test_gpus_whose_nccl_is_installed_but_fails_train_through_gloo(monkeypatch):
    assert backends_chosen(monkeypatch, [True, True]) == ["gloo"] * 2
    assert devices.current_device() == "cuda:99"
    assert "/dev/shm" in rendezvous.nccl_fault()


def test_the_trial_of_an_exchange_passes_if_all_answer_and_gives_up_if_one_does_not(tmp_path):
    def trial(place, rank, seconds):
        return nccl.try_nccl(f"file://{tmp_path / place}", rank, 2, "cpu", seconds, backend="gloo")

    with ThreadPoolExecutor() as pool:
        assert list(pool.map(partial(trial, "both", seconds=120), range(2))) == [None, None]
    assert trial("alone", 0, 1).startswith("NCCL got no answer in 1 s")


def test_workers_whose_gpus_differ_agree_on_a_precision_and_end_with_equal_weights(ray_cluster, tmp_path):
    @ray.remote(max_calls=1)
    def train(rank, own):
        torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", world_size=2, rank=rank)
        training._precision = lambda *_: getattr(torch, own)
        model = torch.nn.Linear(1, 1)
        precisions = set()

        def loss(model, batch):
            output = model(batch[0])
            precisions.add(str(output.dtype))
            return (output.float() - rank).square().mean()

        fit(model, loss, itertools.repeat((torch.zeros(4, 1),)), [], Recipe(100, 0.2, averaging=0))
        return precisions, model.bias.item()

    first, second = ray.get([train.remote(0, "float16"), train.remote(1, "bfloat16")])
    assert first == second
    assert first == ({"torch.float16"}, pytest.approx(0.5, abs=0.05))


def test_a_search_takes_more_trials_at_once_as_machines_arrive(monkeypatch):
    cluster = SimpleNamespace(gpus=1)
    monkeypatch.setattr(tune, "most_workers", lambda **_: cluster.gpus)
    searcher = tune.OptunaSearch({"x": ray.tune.uniform(0, 1)}, metric="loss", mode="min")
    search = tune._Growing(searcher, lambda: tune._slots(config_for(), WorkerPlan(1, 1, True, 24)))
    assert [bool(search.suggest(name)) for name in "ab"] == [True, False]
    cluster.gpus = 3
    assert [bool(search.suggest(name)) for name in "cde"] == [True, True, False]


@pytest.mark.parametrize(
    ("plan", "trials"), [(GPU, 4), (WorkerPlan(1, 8, True, 16), 2), (WorkerPlan(1, 3, True, 80), 3)]
)
def test_a_gpu_takes_as_many_trials_as_its_memory_and_its_cpus_allow(monkeypatch, plan, trials):
    monkeypatch.setattr(tune, "most_workers", lambda **_: 2)
    assert tune._slots(config_for(), plan) == 2 * trials
    assert tune._resources(config_for(), plan) == {"CPU": 1, "GPU": 1 / trials}
    assert tune._slots(config_for(tune={"workers_per_trial": 2}), plan) == 1


@pytest.mark.parametrize(
    ("has_cuda", "gpus", "outcome"), [(True, None, "degraded"), (False, True, "degraded"), (False, None, "published")]
)
def test_a_gpu_that_cannot_be_used_degrades_a_run_that_was_set_up_for_it(has_cuda, gpus, outcome):
    arrival.report_unusable(run := Run(config_for(gpus=gpus)), devices.Gpu(fault="no driver", has_cuda=has_cuda))
    assert run.outcome == outcome
    assert run.faults + run.warnings == ["A GPU cannot be used, so CPUs do its work: no driver"]


def test_waiting_for_machines_is_not_taken_from_the_budget(ray_cluster, monkeypatch):
    busy = ray.util.placement_group([{"CPU": 2}])
    ray.get(busy.ready())
    run = Run(config_for())
    obtain = arrival.obtain

    def free_them_later(*arguments):
        threading.Timer(2, ray.util.remove_placement_group, [busy]).start()
        return obtain(*arguments)

    monkeypatch.setattr(arrival, "obtain", free_them_later)
    assert await_workers(run) == LAPTOP
    assert run.elapsed - run.working == pytest.approx(run.seconds["wait"], abs=0.1)
    assert run.seconds["wait"] >= 1.9


def test_cpus_stand_in_for_gpus_that_never_come(ray_cluster, monkeypatch):
    monkeypatch.setattr(arrival, "plan_workers", lambda _: GPU)
    monkeypatch.setattr(arrival, "FIRST_SECONDS", 0.2)
    assert await_workers(run := Run(config_for())) == LAPTOP
    assert "did not give the run its 1 GPU" in run.faults[0]


def test_an_error_on_one_worker_is_raised_on_all_and_they_go_on_in_step(ray_cluster, tmp_path):
    def work(_):
        rank, errors = torch.distributed.get_rank(), []

        def train(failing_call, validation=()):
            calls, model = itertools.count(), torch.nn.Linear(1, 1)

            def loss(model, batch):
                if failing_call is not None and next(calls) >= failing_call and rank == 1:
                    raise torch.OutOfMemoryError("CUDA out of memory")
                return (model(batch[0]) - rank).square().mean()

            fit(model, loss, itertools.repeat((torch.zeros(4, 1),)), validation, Recipe(100, 0.2, averaging=0))
            return model.bias.item()

        def before_training():
            with together():
                train(None) if rank == 0 else {}["weights"]

        for attempt in (lambda: train(5), lambda: train(10, [(torch.zeros(4, 1),)] * 2), before_training):
            try:
                attempt()
            except WorkerFailed as error:
                errors.append(str(error))
        warnings.warn("It was slow.", Slowed, 1)
        return errors, mean_over_workers(len(errors)), train(None)

    notes = []
    errors, count, bias = on_workers([work], WorkerPlan(2, 1, False), 60, str(tmp_path), warn=notes.append)[0]
    assert notes == ["It was slow."]
    assert errors == ["OutOfMemoryError: CUDA out of memory (on worker 1)"] * 2 + ["KeyError: 'weights' (on worker 1)"]
    assert count == 3
    assert bias == pytest.approx(0.5, abs=0.05)  # between the two workers' targets
