"""Champions in the kinds of store that people have, on real MLflow."""

import os
import shutil
import site
import sqlite3
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException

import nightcast
from nightcast.pipelines.core import storage
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.publish import latest_manifest, run_folder
from nightcast.pipelines.tracking import store
from nightcast.pipelines.tracking.champion import crown, find_champion, prune_versions, register
from nightcast.pipelines.tracking.store import open_client
from nightcast.pipelines.tracking.tracker import track
from tests.panels import config_for, night_of, stores

pytestmark = pytest.mark.cluster
STORED = Path(__file__).parents[2] / "formats" / "1"


@pytest.fixture(scope="module")
def model():
    output = STORED / "forecasts"
    return TrainedForecaster.load(storage.join(run_folder(output, latest_manifest(output)["run_id"]), "model"))


@pytest.fixture(scope="module")
def empty_database(tmp_path_factory):
    file = tmp_path_factory.mktemp("store") / "mlflow.db"
    open_client(config_for(tracking_uri=f"sqlite:///{file}", name="unused"))
    return file


@pytest.fixture
def configure(tmp_path, empty_database, model):
    shutil.copy(empty_database, tmp_path)
    return lambda **keys: parse_config(ForecastConfig, model.config | {"output": "out"} | keys, tmp_path)


@pytest.fixture
def bare_database(tmp_path, monkeypatch):
    """The SQLite file, taken for a database server, beside which no files can lie."""
    monkeypatch.setattr(store, "sqlite_file", lambda _: None)
    return f"sqlite:///{tmp_path}/mlflow.db"


def enthrone(config, model):
    with track(config, "night") as tracker:
        crown(tracker, register(tracker, model, True, "It is the first."), None)
    assert tracker.failure is None
    return tracker


def champion_of(config, not_after=None):
    with track(config, "night") as tracker:
        champion = find_champion(tracker, TrainedForecaster.load, pytest.fail, not_after)
    assert tracker.failure is None
    return champion


@pytest.mark.parametrize("made_by_an_earlier_job", [False, True])
def test_with_a_bare_database_the_champion_outlives_the_jobs_folder(
    tmp_path, configure, model, bare_database, monkeypatch, made_by_an_earlier_job
):
    config = configure(tracking_uri=bare_database)
    (job := tmp_path / "runtime_resources" / "working_dir_files" / "job").mkdir(parents=True)
    monkeypatch.chdir(job)
    if made_by_an_earlier_job:
        MlflowClient(config.tracking_uri).create_experiment(config.name)
    enthrone(config, model)
    monkeypatch.chdir(tmp_path)
    shutil.rmtree(job)
    assert champion_of(config).version == 1


@pytest.mark.parametrize("place", ["output", "elsewhere"])
def test_files_reach_s3_without_boto3(tmp_path, configure, model, bare_database, s3, s3_endpoint, monkeypatch, place):
    monkeypatch.setitem(sys.modules, "boto3", None)
    config = configure(tracking_uri=bare_database, output=storage.join(s3, "out"))
    if place == "elsewhere":
        monkeypatch.setenv("MLFLOW_S3_ENDPOINT_URL", s3_endpoint)
        MlflowClient(config.tracking_uri).create_experiment(config.name, f"s3://{storage.locate(s3)[1]}/elsewhere")
    enthrone(config, model)
    assert champion_of(config).version == 1
    assert storage.list_names(s3) == ["out" if place == "output" else place]
    assert b"hunter2" not in (tmp_path / "mlflow.db").read_bytes()


def test_one_failed_call_ends_no_later_one(configure, monkeypatch):
    with track(configure(), "night") as tracker:
        with monkeypatch.context() as outage:
            outage.setattr(MlflowClient, "log_artifacts", None)
            tracker.log_text("report.html", "lost")
        tracker.log(metrics={"mase": 0.5})
    run = tracker.client.get_run(tracker.run.run_id)
    assert (run.info.status, run.data.metrics) == ("FINISHED", {"mase": 0.5})
    assert tracker.failure.startswith("TypeError")


@pytest.fixture
def databricks(tmp_path, configure, empty_database, monkeypatch):
    """Two SQLite stores under Databricks' schemes, which keep its rules. The signature's check is MLflow's own."""
    from mlflow.entities.model_registry.model_version_search import ModelVersionSearch
    from mlflow.store._unity_catalog.registry.rest_store import UcModelRegistryStore
    from mlflow.store.entities import PagedList
    from mlflow.store.model_registry.sqlalchemy_store import SqlAlchemyStore as Registry
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore
    from mlflow.tracking._model_registry.utils import _get_store_registry
    from mlflow.tracking._tracking_service.utils import _tracking_store_registry

    class Workspace(SqlAlchemyStore):
        def get_experiment_by_name(self, name):
            if not name.startswith("/"):
                raise MlflowException("An experiment name must be an absolute path within the workspace")
            return super().get_experiment_by_name(name)

    class Catalog(Registry):
        def create_model_version(self, name, source, *arguments, **options):
            UcModelRegistryStore._validate_model_signature(self, source)
            return super().create_model_version(name, source, *arguments, **options)

        def search_model_versions(self, filter_string, *_, **__):
            assert "tag" not in filter_string
            found = super().search_model_versions(filter_string)
            return PagedList([ModelVersionSearch(each.name, each.version, 0) for each in found], None)

    shutil.copy(empty_database, tmp_path / "catalog.db")
    workspace = Workspace(f"sqlite:///{tmp_path}/mlflow.db", str(tmp_path / "files"))
    catalog = Catalog(f"sqlite:///{tmp_path}/catalog.db")
    monkeypatch.setitem(_tracking_store_registry._registry, "databricks", lambda **_: workspace)
    monkeypatch.setitem(_get_store_registry()._registry, "databricks-uc", lambda **_: catalog)
    monkeypatch.setenv("DATABRICKS_HOST", "http://127.0.0.1:9")  # so that no client looks for a workspace elsewhere
    monkeypatch.setenv("DATABRICKS_TOKEN", "unused")


def test_on_databricks_the_experiment_is_a_path_and_the_model_is_in_the_catalog(tmp_path, configure, model, databricks):
    config = configure(tracking_uri="databricks", name="main.sales.stores")
    tracker = enthrone(config, model)
    assert tracker.client.get_experiment(tracker.run.experiment_id).name == "/Shared/main.sales.stores"
    assert sqlite3.connect(tmp_path / "catalog.db").execute("select count(*) from model_versions").fetchone() == (1,)
    assert champion_of(config).version == 1
    assert champion_of(config, not_after=model.trained_through - 1) is None
    with track(configure(tracking_uri="databricks", name="stores", experiment="/Users/me/stores"), "night") as tracker:
        assert register(tracker, model, True, "") is None
    assert "`name: CATALOG.SCHEMA.stores`" in tracker.failure


def test_a_stored_model_predicts_where_nightcast_is_not_installed(tmp_path, configure, model):
    stored = Path(enthrone(configure(), model).run.artifact_uri.removeprefix("file://"), "model")
    assert "nightcast" not in (stored / "requirements.txt").read_text()
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["ray", "optuna", "croniter", "typer", "deltalake", "pyiceberg"]))
import mlflow.pyfunc, pandas as pd
from mlflow.pyfunc.scoring_server import invocations
model, history = mlflow.pyfunc.load_model("{stored}"), pd.read_parquet("{STORED}/in.parquet")
request = '{{"dataframe_split": %s}}' % history.to_json(orient="split", date_format="iso", index=False)
assert invocations(request, "application/json", model, model.metadata.get_input_schema()).status == 200
assert "nightcast.zip" in sys.modules["nightcast"].__file__
model.predict(history).to_parquet("served.parquet")
"""
    env = os.environ | {"PYTHONPATH": os.pathsep.join(site.getsitepackages())}  # with -S, an editable install is unseen
    subprocess.run([sys.executable, "-S", "-c", script], cwd=tmp_path, env=env, check=True)
    expected = nightcast.load_forecaster(STORED / "forecasts").predict(pd.read_parquet(STORED / "in.parquet"))
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "served.parquet"), expected)


def test_retention_removes_old_versions_and_their_files_but_spares_any_with_an_alias(tmp_path, configure, ray_cluster):
    client = MlflowClient(*[configure().tracking_uri] * 2)
    night_of(tmp_path, stores(), keep_runs=1)
    client.set_registered_model_alias("nightcast", "audited", "1")
    for _ in range(2):
        night_of(tmp_path, stores(), keep_runs=1)
    assert sorted(int(version.version) for version in client.search_model_versions()) == [1, 3]
    assert len(list((tmp_path / "mlruns").rglob("MLmodel"))) == 2


def test_retention_spares_the_files_of_every_registered_model(configure, model):
    config = configure(name="stores")
    client = MlflowClient(*[config.tracking_uri] * 2)
    trackers = [enthrone(config, model) for _ in range(6)]
    sources = {number: client.get_model_version("stores", number).source for number in range(1, 7)}
    client.copy_model_version("models:/stores/1", "production")
    client.create_model_version("production", sources[2])
    client.create_model_version("production", "models:/stores/3")
    client.copy_model_version("models:/stores/4", "stores")

    def with_files():
        return [number for number, source in sources.items() if Path(source.removeprefix("file://")).exists()]

    prune_versions(trackers[-1], 1, ())
    assert with_files() == [1, 2, 3, 4, 6]
    client.delete_registered_model("production")
    prune_versions(trackers[-1], 1, ())
    assert with_files() == [4, 6]


def test_any_name_is_logged_and_no_two_become_one(configure):
    names = ["Occupancy (%)", "Occupancy [%]", "a//b", "../up", "/root", "km/", ".", "x" * 300, "x" * 301, "€\n", "m/s"]
    numbers = {name: float(number) for number, name in enumerate(names)}
    with track(configure(), "night") as tracker:
        tracker.log(parameters={"bounds": numbers}, metrics=numbers, tags=numbers)
    assert tracker.failure is None
    logged = tracker.client.get_run(tracker.run.run_id).data
    assert sorted(map(float, logged.params.values())) == sorted(logged.metrics.values()) == list(numbers.values())
    assert "bounds.m/s" in logged.params
