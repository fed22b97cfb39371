"""Night after night on real Ray, MLflow and files. Models that need no training keep most of these quick."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
from urllib.request import urlopen

import mlflow
import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from nightcast._console import summarise_night
from nightcast.models.registry import BASE
from nightcast.pipelines.core import storage
from nightcast.pipelines.lifecycle.session import folder_of
from nightcast.pipelines.publish import latest_manifest
from tests.clusters import free_port, wait_until
from tests.panels import END, WEEK, night_of, stores

pytestmark = pytest.mark.usefixtures("ray_cluster")


def later(days, **options):
    return stores(days=120 + days, end=END + pd.Timedelta(days=days), **options)


def client_of(night):
    return mlflow.MlflowClient(night.run.config.tracking_uri, night.run.config.tracking_uri)


def champion_version(night):
    return int(client_of(night).get_model_version_by_alias("nightcast", "champion").version)


def test_a_first_night_trains_publishes_and_is_tracked(tmp_path, capsys):
    models = ["twins", "twinformer", "timesnet", "tests.networks:Plain", "seasonal_naive"]
    night = night_of(tmp_path, stores(noise=1), models=models, steps=150, settings={models[3]: {"learning_rate": 0.02}})
    assert night.run.faults == []
    scores = night.choice.champion.model.scorecard.models
    for name in models[:-1]:  # repeating last week doubles the noise's variance, which a network must learn to avoid
        assert scores[name]["mae"] < 0.95 * scores["seasonal_naive"]["mae"], name
    latest = tmp_path / "forecasts" / "latest"
    forecast = pd.read_parquet(latest / "forecast").sort_values(["store", "step"], ignore_index=True)
    np.testing.assert_allclose(forecast["forecast"], (10 * np.arange(1, 7)[:, None] + WEEK).ravel(), atol=2)
    assert set(pd.read_parquet(latest / "series")["status"]) == {"ok"}
    manifest = json.loads((latest / "manifest.json").read_text())
    assert manifest["rows"] == {"input": 720, "forecast": 42, "series": 6}
    assert (manifest["origin"], manifest["model_version"]) == ("2024-03-10T00:00:00", 1)
    assert not (latest / "checkpoints").exists()

    client = client_of(night)
    parent = client.get_run(manifest["mlflow_run_id"])
    assert (parent.info.status, parent.info.run_name) == ("FINISHED", "night 2024-03-10")
    assert parent.data.metrics["mase"] == manifest["backtest"]["mase"]
    assert parent.data.params["data.targets"] == "['y']"
    assert manifest["input_fingerprint"].startswith(parent.inputs.dataset_inputs[0].dataset.digest)
    assert {file.path for file in client.list_artifacts(parent.info.run_id)} == {"model", "report.html"}
    children = client.search_runs([parent.info.experiment_id], f"tags.mlflow.parentRunId = '{parent.info.run_id}'")
    children = {run.data.params["model"]: run for run in children}
    assert set(children) == {BASE, *models}
    assert all({"mase", "sql", "coverage", "weight"} <= set(run.data.metrics) for run in children.values())
    assert len(client.get_metric_history(children["timesnet"].info.run_id, "validation_loss")) > 1

    twins = manifest["networks"]["twins"]
    assert twins["gain"] == pytest.approx(1 - scores["twins"]["sql"] / scores[BASE]["sql"], abs=1e-6)
    for key in ("gain", "gain_margin", "steps_taken", "steps_planned"):
        assert parent.data.metrics[f"{key}/twins"] == children["twins"].data.metrics[key] == twins[key]
    assert parent.data.tags["training/twins"] == children["twins"].data.tags["training"] == twins["training"]
    summarise_night(night)
    for shown in (capsys.readouterr().out, (latest / "report.html").read_text()):
        assert f"{twins['gain']:+z.1%} +/- {twins['gain_margin']:.1%}" in shown
        assert f"{twins['steps_taken']} of 150" in shown

    mlflow.set_tracking_uri(night.run.config.tracking_uri)
    try:
        loaded = mlflow.pyfunc.load_model("models:/nightcast@champion").predict(stores(noise=1))
    finally:
        mlflow.set_tracking_uri(None)
    pd.testing.assert_frame_equal(loaded.sort_values(["store", "step"], ignore_index=True), forecast)


def test_predicting_from_recent_rows_equals_the_forecast_from_all(tmp_path):
    frame = pd.concat([stores(days=1500), stores(1, end=END - pd.Timedelta(days=500)).assign(store="closed")])
    night_of(tmp_path, frame)
    tables = [nightcast.read_latest(tmp_path / "forecasts", name) for name in ("forecast", "series")]
    night = night_of(tmp_path, frame, may_train=False)
    assert night.data.sample.lengths.max() < 1200  # the three years that are cleaned at once
    pd.testing.assert_frame_equal(nightcast.read_latest(tmp_path / "forecasts"), tables[0])
    columns = ["store", "status", "reason"]
    pd.testing.assert_frame_equal(nightcast.read_latest(tmp_path / "forecasts", "series")[columns], tables[1][columns])
    assert "has not advanced" in night.run.warnings[-1]
    assert len(nightcast.read_history(tmp_path / "forecasts")) == 42


def test_predict_needs_a_champion_that_fits_and_fresh_enough_input(tmp_path):
    with pytest.raises(InputError, match="has no champion"):
        night_of(tmp_path, stores(), may_train=False)
    good = night_of(tmp_path, stores())
    with pytest.raises(InputError, match="trained with horizon 7"):
        night_of(tmp_path, stores(), may_train=False, horizon=3)
    with pytest.raises(InputError, match="max_input_age"):
        night_of(tmp_path, stores(), max_input_age="2d")
    assert storage.list_names(tmp_path / "forecasts" / "runs") == [good.run.id]


def test_nights_between_retrainings_only_predict_until_the_champion_is_old_or_drifts(tmp_path):
    keys = {"retrain_every": "10d", "models": ["theta"], "keep_runs": 3}
    first = night_of(tmp_path, stores(), **keys)
    published = nightcast.read_latest(tmp_path / "forecasts")
    quiet = night_of(tmp_path, later(4), **keys)
    assert (quiet.choice.challenger, quiet.choice.champion.version) == (None, 1)
    arrived = published.merge(later(4))
    assert quiet.live.scores["mae"] == pytest.approx((arrived["forecast"] - arrived["y"]).abs().mean())
    assert client_of(first).get_run(quiet.mlflow_run_id).data.metrics["live_points"] == 24

    shifted = later(9)
    shifted.loc[(shifted["day"] > END + pd.Timedelta(days=4)) & (shifted["store"] == "s2"), "y"] += 50
    assert not night_of(tmp_path, shifted[shifted["day"] < shifted["day"].max()], **keys).choice.challenger
    outliers = pd.read_parquet(tmp_path / "forecasts" / "latest" / "outliers.parquet")
    assert outliers["store"].tolist()[:4] == ["s2"] * 4
    drifted = night_of(tmp_path, shifted, **keys)  # the values have stayed, so they are no fault of the load
    assert "drifted" in drifted.choice.reason
    assert drifted.data.sample.lengths.max() == 129

    assert "older than" in night_of(tmp_path, later(30), **keys).choice.reason
    assert first.run.id not in storage.list_names(tmp_path / "forecasts" / "runs")


def test_part_loaded_nights_set_off_no_training_and_their_errors_are_corrected(tmp_path):
    def loaded(days, stores_cut):
        frame = later(days, count=30)
        is_cut = (frame["day"] == frame["day"].max()) & (frame["store"].str[1:].astype(int) < stores_cut)
        return frame.assign(y=frame["y"] * np.where(is_cut, 0.5, 1))

    keys = {"retrain_every": "30d", "models": ["theta"]}
    _, some, every, *_, last = nights = [
        night_of(tmp_path, loaded(days, cut), **keys) for days, cut in enumerate([0, 12, 30, 0, 0])
    ]
    assert not any(night.choice.challenger for night in nights[1:])
    assert last.widening == pytest.approx(1, abs=0.1)
    assert some.live.scores["wape"] > 0.05
    assert every.live.news["at"].max() == some.data.survey.origin  # its own step is seen to be incomplete
    corrected = every.manifest()["live_corrected"]["2024-03-11T00:00:00"]["wape"]
    assert client_of(some).get_run(some.mlflow_run_id).data.metrics["live_wape"] == corrected < 0.01
    assert list(nights[3].live.corrected) == ["2024-03-12T00:00:00"]
    report = storage.read_bytes(folder_of(every.run, "report.html")).decode()
    assert f"that of 2024-03-11 is {corrected:.1%}, and not" in report


def test_a_restated_history_widens_no_interval_on_that_night_or_the_next(tmp_path):
    night_of(tmp_path, stores(30), models=["theta"])
    for days in (3, 6):
        frame = later(days, count=30)
        with_tax = frame.assign(y=frame["y"] * np.where(frame["store"] < "s3", 1.15, 1))
        night = night_of(tmp_path, with_tax, may_train=False)
        assert night.manifest()["interval_widening"] == pytest.approx(1, abs=0.06)
        assert night.live.scores["mase"] < 1.2
    assert list(night.live.restated.values()) == pytest.approx([0, 23 / 30])


def test_a_night_that_only_predicts_widens_intervals_that_were_missed_and_says_by_how_much(tmp_path):
    first = night_of(tmp_path, stores(30), models=["theta"])
    rougher = pd.concat([stores(30), later(7, count=30, noise=1.5).query("day > @END")])
    rougher = rougher[rougher["store"] != "s3"]  # as if it had left the input, or were outside the sample
    unsettled = night_of(tmp_path, rougher[rougher["day"] < rougher["day"].max()], may_train=False)
    widening = night_of(tmp_path, rougher, may_train=False).manifest()["interval_widening"]
    assert (first.widening, unsettled.widening, widening > 1.2) == (1, 1, True)
    published = nightcast.read_latest(tmp_path / "forecasts")
    plain = nightcast.load_forecaster(tmp_path / "forecasts", first.run.id).predict(rougher)
    np.testing.assert_allclose(published["q90"] - published["q10"], widening * (plain["q90"] - plain["q10"]))
    pd.testing.assert_frame_equal(nightcast.load_forecaster(tmp_path / "forecasts").predict(rougher), published)


def test_a_backfill_uses_nothing_later_and_moves_neither_latest_nor_the_alias(tmp_path):
    night_of(tmp_path, stores(), models=["theta"])
    then = nightcast.read_latest(tmp_path / "forecasts")
    newest = night_of(tmp_path, later(9), models=["smoothing"])
    backfill = night_of(tmp_path, later(9), as_of="2024-03-10", may_train=False, models=["smoothing"])
    assert backfill.choice.champion.version == 1
    pd.testing.assert_frame_equal(pd.read_parquet(f"{folder_of(backfill.run)}/forecast"), then)
    with pytest.raises(InputError, match="no champion from before"):
        night_of(tmp_path, later(9), as_of="2024-03-01", may_train=False)
    assert night_of(tmp_path, later(9), as_of="2024-03-01").choice.champion.version == 3
    assert champion_version(newest) == 2
    assert latest_manifest(tmp_path / "forecasts")["run_id"] == newest.run.id


def test_a_challenger_that_loses_is_registered_but_the_champion_forecasts(in_tasks, tmp_path):
    first = night_of(tmp_path, stores(noise=1), models=["linear"], steps=150)
    untrained = {"linear": {"context_length": 16, "steps": 1}}
    night = night_of(tmp_path, later(1, noise=1), models=["linear"], settings=untrained)
    manifest = night.manifest()
    assert (manifest["trained"], manifest["promoted"], manifest["model_version"]) == (True, False, 1)
    assert "is worse" in client_of(night).get_model_version("nightcast", "2").description
    assert (champion_version(night), night.is_latest, night.run.faults) == (1, True, [])
    expected = nightcast.load_forecaster(tmp_path / "forecasts", first.run.id).predict(later(1, noise=1))
    pd.testing.assert_series_equal(nightcast.read_latest(tmp_path / "forecasts")["forecast"], expected["forecast"])


def test_moving_the_alias_rolls_back(tmp_path):
    night_of(tmp_path, stores(), models=["theta"])
    night = night_of(tmp_path, later(1), models=["smoothing"])
    assert "other models" in client_of(night).get_model_version("nightcast", "2").description
    client_of(night).set_registered_model_alias("nightcast", "champion", "1")
    night_of(tmp_path, later(2), may_train=False)
    assert set(nightcast.read_latest(tmp_path / "forecasts")["model"]) == {"theta"}


def test_a_champion_whose_files_are_lost_is_replaced_by_its_published_copy(tmp_path):
    night_of(tmp_path, stores(), models=["theta"])
    shutil.rmtree(tmp_path / "mlruns")
    night = night_of(tmp_path, later(1), may_train=False)
    assert (night.choice.champion.model.label, night.is_latest) == ("theta", True)
    assert "cannot be loaded" in night.run.faults[0]
    assert champion_version(night_of(tmp_path, later(1), models=["theta"])) == 2


def test_a_full_disk_at_any_write_leaves_a_complete_latest(tmp_path, monkeypatch):
    good, write = night_of(tmp_path, stores()), storage.write_bytes
    for name in ("manifest.json", "latest.json"):

        def failing(uri, data, name=name):
            if str(uri).endswith(name):
                raise OSError(errno.ENOSPC, "No space left on device")
            write(uri, data)

        monkeypatch.setattr(storage, "write_bytes", failing)
        with pytest.raises(OSError, match="No space"):
            night_of(tmp_path, later(1), may_train=False)
        assert (tmp_path / "forecasts" / "latest").resolve().name == good.run.id
        assert len(nightcast.read_latest(tmp_path / "forecasts")) == 42

    def only_tables(uri, data):
        if str(uri).endswith(("weights.safetensors", "outliers.parquet")):
            raise OSError(errno.ENOSPC, "No space left on device")
        write(uri, data)

    monkeypatch.setattr(storage, "write_bytes", only_tables)
    night = night_of(tmp_path, later(1), may_train=False)
    assert (night.is_latest, len(night.run.faults)) == (True, 2)
    monkeypatch.undo()
    assert night_of(tmp_path, later(1)).is_latest


def test_a_tracking_server_that_goes_down_mid_run_or_stays_down_costs_no_forecast(tmp_path, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    port = free_port()
    keys = {"models": ["theta"], "tracking_uri": f"http://owner:hunter2@127.0.0.1:{port}"}
    command = [sys.executable, "-m", "mlflow", "server", "--host=127.0.0.1", f"--port={port}", "--workers=1"]
    env = os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"}
    with subprocess.Popen(command, cwd=tmp_path, env=env, stderr=subprocess.DEVNULL, start_new_session=True) as server:
        try:
            wait_until(lambda: urlopen(f"http://127.0.0.1:{port}/health").close() is None)
            assert night_of(tmp_path, stores(), **keys).run.faults == []

            def say(doing):
                if doing.startswith("Backtesting"):
                    os.killpg(server.pid, signal.SIGKILL)

            night = night_of(tmp_path, later(1), say=say, **keys)
        finally:
            os.killpg(server.pid, signal.SIGKILL)
    for each in (night, night_of(tmp_path, later(2), may_train=False, **keys)):
        assert each.is_latest
        assert each.choice.champion.model.label == "theta"
        assert "MLflow failed" in each.manifest()["degraded"][0]
    kept = [tmp_path / "mlflow.db", *(tmp_path / "forecasts").rglob("*.*")]
    assert not any(b"hunter2" in path.read_bytes() for path in kept)


def test_input_output_checkpoints_and_models_live_on_s3_and_no_secret_is_kept(tmp_path, s3):
    data, output = storage.join(s3, "in", "part.parquet"), storage.join(s3, "out")
    storage.write_bytes(data, stores().to_parquet())
    keys = {"data": {"path": data}, "output": output, "models": ["tests.networks:Scripted"]}
    keys["settings"] = {"tests.networks:Scripted": {"folder": str(tmp_path), "pause": 0.25}}
    night = night_of(tmp_path, stores(), time_budget=40, **keys)
    assert night.run.faults == []
    forecast = nightcast.read_latest(output)
    pd.testing.assert_frame_equal(nightcast.load_forecaster(output).predict(stores()), forecast)
    kept = [storage.read_bytes(storage.join(folder_of(night.run), name)) for name in ("manifest.json", "report.html")]
    kept += [path.read_bytes() for path in [tmp_path / "mlflow.db", *(tmp_path / "mlruns").rglob("*.json")]]
    assert not any(b"hunter2secret" in content for content in kept)
