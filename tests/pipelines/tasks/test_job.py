"""The four commands on Ray, with MLflow."""

import json
from functools import partial

import mlflow
import numpy as np
import pandas as pd
import pytest
import torch
from typer.testing import CliRunner

import nightcast
from nightcast._cli import app
from nightcast.pipelines.cluster import arrival
from nightcast.pipelines.cluster.workers import WorkerPlan
from nightcast.pipelines.ingest import grid_spec
from nightcast.pipelines.tasks.job import run_task
from nightcast.pipelines.tasks.kinds import KINDS
from nightcast.pipelines.training.ray_train import on_workers
from tests.pipelines.tasks.frames import assert_same, meters, troubled, write_project


@pytest.mark.parametrize("task", KINDS)
def test_a_command_publishes_and_its_model_gives_the_same_later_however_sharded(task, in_tasks, tmp_path, monkeypatch):
    frame = troubled(15).replace({"m00": "m00<b>", "noon": "noon<b>"})
    config, output = write_project(tmp_path, frame, horizon=3), tmp_path / "out" / task
    done = CliRunner().invoke(app, [task, str(config)], catch_exceptions=False)
    assert "Published in" in done.output
    table, report = nightcast.read_latest(output, KINDS[task].table), (output / "latest/report.html").read_text()
    assert table["meter"].nunique() == 15
    assert "24 steps (a day)" in report and "<figure" in report and "<b></b>" not in report and "<b> ·" not in report
    manifest = json.loads((output / "latest/manifest.json").read_text())
    assert (len(manifest["held_out"]), manifest["model_version"], manifest["degraded"]) == (3, 1, [])

    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 4)
    later = run_task(task, config, may_train=False)
    assert (later.trained, later.champion.version) == (False, 1)
    assert len(list((output / "latest" / KINDS[task].table).glob("*.parquet"))) > 2
    assert_same(nightcast.read_latest(output, KINDS[task].table), table)

    client = mlflow.MlflowClient(*[later.run.config.tracking_uri] * 2)
    source = client.get_model_version_by_alias(f"nightcast-{task}", "champion").source
    assert_same(mlflow.pyfunc.load_model(source).predict(frame), table)


def test_events_are_the_runs_of_alarms_and_none_spans_two_series(ray_cluster, tmp_path):
    frame = meters(4)
    frame.loc[frame.groupby("meter").nth([0, 1, -2, -1]).index, "power"] *= 6
    run_task("detect", write_project(tmp_path, frame, models=["neighbours"], alarm_rate=0.1))
    scores, events = (nightcast.read_latest(tmp_path / "out/detect", name) for name in ("scores", "events"))
    run = (~scores["is_anomaly"] | ~scores["meter"].duplicated()).cumsum()
    expected = [
        (rows["meter"].iloc[0], rows["hour"].min(), rows["hour"].max(), rows["hour"][rows["score"].idxmax()])
        for _, rows in scores[scores["is_anomaly"]].groupby(run)
    ]
    assert len(expected) >= 8
    assert list(events[["meter", "start", "end", "peak"]].itertuples(index=False, name=None)) == expected


def test_a_model_is_kept_until_retraining_is_due_and_never_applied_to_other_data(ray_cluster, tmp_path):
    config = write_project(tmp_path, troubled(3), models=["interpolation"], retrain_every="1d")
    with pytest.raises(nightcast.InputError, match=r"none has been trained.*without --no-train"):
        run_task("impute", config, may_train=False)
    nights = [run_task("impute", config, as_of=f"2024-01-{day}") for day in ("04T00:00", "04T12:00", "05T01:00")]
    assert [night.trained for night in nights] == [True, False, True]
    with pytest.raises(nightcast.InputError, match=r"trained with data\.targets"):
        run_task("impute", config, ["data.targets=[power]"], may_train=False)


def test_a_series_with_two_labels_is_named_and_nothing_is_published(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 4)
    frame = meters()
    frame.loc[5, "kind"] = "noon"
    with pytest.raises(nightcast.InputError, match=r"^There is more than one label for meter=m00"):
        run_task("classify", write_project(tmp_path, frame))
    assert not list(tmp_path.glob("out/classify/runs/*"))


def test_cpus_train_the_network_if_the_gpu_is_gone(ray_cluster, tmp_path, monkeypatch):
    monkeypatch.setattr("nightcast.pipelines.tasks.retrain.await_workers", lambda _: WorkerPlan(1, 2, True, 24))
    monkeypatch.setattr(arrival, "FIRST_SECONDS", 0.2)
    monkeypatch.setattr("nightcast.pipelines.training.budget.task_training_seconds", lambda *_, **__: 10)
    manifest = run_task("impute", write_project(tmp_path, troubled(3))).manifest()
    (fault,) = manifest["degraded"]
    assert fault.startswith("CPUs took over from the GPUs. TimeoutError")
    assert manifest["devices"]["train"] == "cpu"
    assert "timesnet" in manifest["held_out"]


def test_the_winner_of_a_search_is_trained_by_two_workers(ray_cluster, tmp_path, monkeypatch):
    def leaving_word(work, plan):
        (tmp_path / f"worker-{torch.distributed.get_rank()}-of-{torch.distributed.get_world_size()}").touch()
        return work(plan)

    def on_watched_workers(works, *arguments):
        return on_workers([partial(leaving_word, work) for work in works], *arguments)

    monkeypatch.setattr("nightcast.pipelines.training.train.on_workers", on_watched_workers)
    tune = {"trials": 2, "space": {"timesnet": {"kernels": [1], "per_channel": [True]}}}
    frame = pd.concat([troubled(), meters(1).assign(meter="dead", power=np.nan, heat=np.nan)])
    outcome = run_task("classify", write_project(tmp_path, frame, tune=tune, workers=2), tune=True)
    assert (outcome.champion.model.settings["kernels"], outcome.run.faults) == (1, [])
    assert sorted(path.name for path in tmp_path.glob("worker-*")) == ["worker-0-of-2", "worker-1-of-2"]
    assert len(list(tmp_path.glob("out/classify/tuning/search-*.json"))) == 1
