"""A night that was planned for a GPU, which is then not there."""

import json
from dataclasses import replace

from nightcast.models.registry import BASE
from nightcast.pipelines.cluster import arrival
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.forecast.learning import retrain
from nightcast.pipelines.forecast.members.kinds import kind_of
from nightcast.pipelines.training.results import Result
from tests.panels import night_of, stores


def test_networks_that_fail_on_a_gpu_are_trained_at_the_sizes_for_cpus(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(retrain, "await_workers", lambda *_, **__: WorkerPlan(1, 2, True, 24))
    monkeypatch.setattr(arrival, "FIRST_SECONDS", 0.2)
    monkeypatch.setattr(retrain.budget, "forecast_training_seconds", lambda *_, **__: 20)  # too brief for Ray Train
    keys = {"models": ["twinformer"], "steps": 2, "time_budget": 40, "adjustments": {"effects": False}}
    night = night_of(tmp_path, stores(250, days=210), **keys)
    manifest = json.loads((tmp_path / "forecasts/latest/manifest.json").read_text())
    (fault,) = manifest["degraded"]
    assert fault.startswith(
        f"CPUs took over from the GPUs. {BASE}, twinformer could not be trained there. TimeoutError"
    )
    assert {manifest["devices"][stage] for stage in ("train", "backtest", "predict")} == {"cpu"}

    challenger = night.choice.challenger
    setup = challenger.setup
    for_gpu = {name: kind_of(name).propose(name, {}, setup.circumstances) for name in setup.learners}
    assert challenger.scores("twinformer")
    assert for_gpu[BASE].all_settings()["width"] == 2 * setup.members[BASE].all_settings()["width"]

    # Only the network fails: the base stays as the GPU trained it.
    results = challenger.results | {"twinformer": Result(error="OutOfMemoryError")}
    mended, again = retrain._mended_on_cpus(night.run, night.data, replace(setup, members=for_gpu), results, 0)
    assert mended.members == {BASE: for_gpu[BASE], "twinformer": setup.members["twinformer"]}
    assert again[BASE] is results[BASE]
    assert again["twinformer"].is_trained
