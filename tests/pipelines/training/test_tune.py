import uuid

import ray

from nightcast.pipelines.cluster.devices import Gpu
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.training import tune as tuning
from nightcast.pipelines.training.searches import Search
from nightcast.pipelines.training.sizing import LAPTOP
from nightcast.pipelines.training.tune import Tunable, tune
from tests.panels import config_for, stores


def test_a_search_under_way_has_put_no_password_in_the_output(tmp_path, ray_cluster):
    config = config_for(tracking_uri="postgresql://me:hunter2@db/runs", tune={"trials": 1})
    blocks = ray.data.from_arrow(ingest_frame(stores(), config.scope)[0].to_arrow())
    leaks = []

    def look(*_):
        leaks.append([file.name for file in tmp_path.rglob("*") if file.is_file() and b"hunter2" in file.read_bytes()])

    model = Tunable("mlp", {"width": [8, 16]}, {"width": 8}, share=1, rounds=1)  # as the trees have
    search = tune(Run(config), blocks, [model], lambda *_: [(1, 0.5, 0.25)], Search({}, 0), look, str(tmp_path), LAPTOP)
    assert search.winners()["mlp"]["loss"] == 0.25
    assert leaks == [[]]


def test_laggards_are_stopped_but_the_defaults_never_are(tmp_path, ray_cluster):
    config = config_for(workers=1, tune={"trials": 4})
    blocks = ray.data.from_arrow(ingest_frame(stores(), config.scope)[0].to_arrow())
    model = Tunable("mlp", {"width": [8, 16]}, {"width": 8}, share=1, rounds=4)

    def each_worse_than_the_last(*_):
        (tmp_path / f"trial-{uuid.uuid4()}").touch()
        return [(step, 0.5, len(list(tmp_path.glob("trial-*")))) for step in range(1, 5)]

    begun = Search({}, 0, trials=[{"model": "mlp", "settings": {"width": 16}, "loss": 0.5}])  # as older files have it
    one_at_a_time = WorkerPlan(1, 1, False)
    folder = str(tmp_path / "ray")
    search = tune(Run(config), blocks, [model], each_worse_than_the_last, begun, lambda *_: None, folder, one_at_a_time)
    assert {(trial["default"], trial["stopped"]) for trial in search.trials[2:]} == {(True, False), (False, True)}
    assert search.gain("mlp") == 1 - 0.5 / min(trial["loss"] for trial in search.trials if trial.get("default"))


def test_a_trial_that_fails_on_a_gpu_degrades_the_run(tmp_path, ray_cluster, monkeypatch):
    """The trial is told that it has a GPU, and asks Ray for none."""

    def on_a_pretended_gpu(*arguments):
        from nightcast.pipelines.training import tune

        real = tune.try_gpu
        tune.try_gpu = Gpu
        try:
            tune._run_trial(*arguments)
        finally:
            tune.try_gpu = real

    def out_of_memory(worker, *_):
        raise MemoryError(f"out of memory on {worker.device}")

    monkeypatch.setattr(tuning, "_run_trial", on_a_pretended_gpu)
    monkeypatch.setattr(tuning, "_resources", lambda *_: {"CPU": 1})
    monkeypatch.setattr(tuning, "most_workers", lambda **_: 1)
    run = Run(config_for(tune={"trials": 1}))
    blocks = ray.data.from_arrow(ingest_frame(stores(), run.config.scope)[0].to_arrow())
    model = Tunable("mlp", {"width": [8, 16]}, {"width": 8}, share=1, rounds=1)
    gpu = WorkerPlan(1, 1, True, 24)
    search = tune(run, blocks, [model], out_of_memory, Search({}, 0), lambda *_: None, str(tmp_path), gpu)
    assert [trial["loss"] for trial in search.trials] == [None]
    assert run.faults == ["A trial of mlp failed on a GPU: MemoryError: out of memory on cuda"]


def test_the_defaults_win_a_tie_and_a_gain_needs_a_whole_trial_of_them():
    default = {"model": "mlp", "settings": {"width": 8}, "loss": 0.5, "default": True, "stopped": True}
    other = default | {"settings": {"width": 16}, "default": False}
    search = Search({}, 0, trials=[other, default, other])
    assert search.best() == {"mlp": {"width": 8}}
    assert search.gain("mlp") is None
