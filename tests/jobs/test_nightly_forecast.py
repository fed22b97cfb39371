"""`ray job submit` on real clusters."""

import subprocess
from pathlib import Path

import pytest
import torch

import nightcast
from tests.clusters import start_cluster, wait_until
from tests.panels import stores, write_project

ROOT = Path(__file__).parents[2]
SCRIPTED = "tests.networks:Scripted"

pytestmark = pytest.mark.cluster


def submit(cluster, log, *arguments):
    command = ["ray", "job", "submit", "--working-dir", ".", "--", "python", "jobs/nightly_forecast.py", *arguments]
    with log.open("w") as file:
        return subprocess.Popen(command, cwd=ROOT, env=cluster.env, stdout=file, stderr=file)


def test_two_nodes_each_train_and_losing_one_still_ends_in_a_whole_table(tmp_path):
    settings = {SCRIPTED: {"folder": str(tmp_path), "pause": 0.1, "steps": 60}}
    config, log = write_project(tmp_path, stores(), models=[SCRIPTED], settings=settings), tmp_path / "job.log"

    def nodes_that_trained():
        return {path.name.split("-")[1] for path in tmp_path.glob("trained-*")}

    with start_cluster({"CPU": 1}, {"CPU": 1}) as cluster:
        job = submit(cluster, log, config)
        wait_until(lambda: len(nodes_that_trained()) == 2 or job.poll() is not None)
        assert len(nodes_that_trained()) == 2, log.read_text()
        cluster.kill_node(1)
        assert job.wait(400) == 0, log.read_text()
    assert "degraded" not in log.read_text()
    assert nightcast.read_latest(tmp_path / "forecasts")["model"].tolist() == [SCRIPTED] * 42


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a GPU that does not work")
def test_cpus_stand_in_for_a_useless_gpu_and_losing_its_node_during_prediction_still_ends_in_a_whole_table(tmp_path):
    settings = {SCRIPTED: {"folder": str(tmp_path)}}
    config, log = write_project(tmp_path, stores(), models=[SCRIPTED], settings=settings), tmp_path / "job.log"
    (tmp_path / "hold").touch()
    with start_cluster({"CPU": 0}, {"CPU": 1, "GPU": 1, "spare": 1}) as cluster:
        job = submit(cluster, log, config)
        wait_until(lambda: (tmp_path / "holding").exists() or job.poll() is not None)
        assert (tmp_path / "holding").exists(), log.read_text()
        assert "Forecasting 6 series" in wait_until(lambda: "Forecasting" in (text := log.read_text()) and text, 30)
        cluster.kill_node(1)
        cluster.add_node({"CPU": 1})
        assert job.wait(400) == 0, log.read_text()
    assert "A GPU cannot be used" in log.read_text()
    assert "on 1 CPU for" in log.read_text()
    assert len(list(tmp_path.glob("trained-*"))) == 1
    assert ("degraded" in log.read_text()) == bool(torch.version.cuda)
    forecast = nightcast.read_latest(tmp_path / "forecasts")
    assert len(forecast) == len(forecast.drop_duplicates(["store", "step"])) == 42


def test_with_no_config_the_demo_runs_and_outlives_the_jobs_folder(tmp_path):
    with start_cluster() as cluster:
        job = submit(cluster, tmp_path / "job.log", "--set", "models=[theta]")
        assert job.wait(300) == 0, (tmp_path / "job.log").read_text()
        lasting = cluster.home / "nightcast-jobs" / "demo" / "demo"
        assert len(nightcast.read_latest(lasting / "forecasts")) == 24 * 2 * 24
        assert (lasting / "mlflow.db").exists()
    assert "so the demo runs instead" in (tmp_path / "job.log").read_text()
