"""What each released format stored must open whole. The folders under formats/ are never regenerated."""

import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import mlflow
import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.learning.retrain import search_subject
from nightcast.pipelines.forecast.nightly import run_night
from nightcast.pipelines.forecast.start import begin_forecast


@pytest.fixture(params=sorted(Path(__file__).with_name("formats").iterdir()), ids=lambda path: path.name)
def stored(request, tmp_path):
    """An input, its config, the output of a search and a run, and that run's forecaster as an MLflow model."""
    folder = shutil.copytree(request.param, tmp_path / "stored")
    shutil.copytree(next(folder.glob("forecasts/runs/*/model")), folder / "model" / "data" / "forecaster")
    shutil.copy(folder / "MLmodel", folder / "model")
    if (folder / "code").exists():
        shutil.copytree(folder / "code", folder / "model" / "code")
    return folder


def assert_same(found, published):
    keys = ["store", "target", "step"]
    tables = (table[published.columns].sort_values(keys, ignore_index=True) for table in (found, published))
    pd.testing.assert_frame_equal(*tables, atol=1e-3)


def assert_same_sums(forecaster, stored):
    for table in ("totals", "cumulative", "periods", "period_totals"):
        if any(stored.glob(f"forecasts/runs/*/{table}")):
            again = forecaster.predict(pd.read_parquet(stored / "in.parquet"), table)
            assert_same(again, nightcast.read_latest(stored / "forecasts", table))


def test_a_stored_forecaster_makes_the_forecast_that_it_published(stored):
    history, published = pd.read_parquet(stored / "in.parquet"), nightcast.read_latest(stored / "forecasts")
    assert len(published) == len(nightcast.read_history(stored / "forecasts")) == 12
    assert_same(nightcast.load_forecaster(stored / "forecasts").predict(history), published)
    assert_same(mlflow.pyfunc.load_model(str(stored / "model")).predict(history), published)
    assert nightcast.load_forecaster(stored / "forecasts").predict(history)["mean"].notna().all()
    assert_same_sums(nightcast.load_forecaster(stored / "forecasts"), stored)


def test_a_migrated_forecaster_is_stored_again_without_a_change_to_its_forecast(stored):
    TrainedForecaster.load(stored / "model" / "data" / "forecaster").save(stored / "again")
    again = nightcast.Forecaster(stored / "again").predict(pd.read_parquet(stored / "in.parquet"))
    assert_same(again, nightcast.read_latest(stored / "forecasts"))
    assert_same_sums(nightcast.Forecaster(stored / "again"), stored)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_forecaster_without_peers_skips_a_new_series():
    folder = Path(__file__).with_name("formats") / "1"
    history = pd.read_parquet(folder / "in.parquet")
    new = history[history["store"] == history["store"].iloc[0]].assign(store="new", y=None, z=None)
    with_new = pd.concat([history, new.astype({"y": float, "z": float})])
    series = nightcast.load_forecaster(folder / "forecasts").predict(with_new, "series")
    assert set(series.query("store == 'new'")["status"]) == {"skipped"}


@pytest.mark.parametrize("stored", [Path(__file__).with_name("formats") / "2"], indirect=True)
def test_loading_a_stored_model_does_not_hand_its_code_to_workers(stored):
    with zipfile.ZipFile(stored / "model" / "code" / "nightcast.zip", "w") as archive:
        archive.writestr("nightcast/__init__.py", "raise RuntimeError('the code that made the model')")
    script = """
import os, subprocess, sys, mlflow.pyfunc, nightcast
mlflow.pyfunc.load_model("model")
as_a_worker = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
subprocess.run([sys.executable, "-c", "import nightcast"], env=as_a_worker, check=True)
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=stored, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_night_goes_on_from_a_stored_registry_output_and_search(stored, ray_cluster):
    published = nightcast.read_latest(stored / "forecasts")
    started, source = begin_forecast(stored / "nightcast.yaml", as_of="2024-03-10")
    client = mlflow.MlflowClient(started.config.tracking_uri, started.config.tracking_uri)
    run = client.create_run(client.create_experiment("nightcast", (stored / "mlruns").as_uri())).info
    client.log_artifacts(run.run_id, str(stored / "model"), "model")
    client.create_registered_model("nightcast")
    tags = {"promoted": "true", "trained_through_step": "19792"}
    client.create_model_version("nightcast", f"{run.artifact_uri}/model", run.run_id, tags)
    client.set_registered_model_alias("nightcast", "champion", "1")

    night = run_night(started, source, may_train=False)
    assert (night.run.faults, night.choice.champion.version, night.data.survey.origin) == ([], 1, 19792)
    assert_same(nightcast.read_latest(stored / "forecasts"), published)
    search = search_subject(night.run.config, night.data).latest(night.run.config)
    assert list(search.best() if search else []) == (["linear"] if (stored / "forecasts" / "tuning").exists() else [])
