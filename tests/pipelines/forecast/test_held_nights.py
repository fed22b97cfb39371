"""What becomes of a night that is held, fails or belongs to another config, on real Ray, MLflow and files."""

import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import mlflow
import pandas as pd
import pytest
import yaml
from typer.testing import CliRunner

import nightcast
from nightcast._cli import app
from nightcast.pipelines.publish import latest_manifest, read_notice
from tests.panels import END, keys_for, stores, write_project
from tests.pipelines.lifecycle.conftest import webhook  # noqa: F401

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAY = pd.Timedelta(days=1)
DELIVER = [{"to": "sqlite:///plan.db"}]


def command(*words):
    return CliRunner().invoke(app, [*map(str, words)])


def published(folder):
    """The run that is the latest, the runs that are delivered, and the champion's version."""
    with closing(sqlite3.connect(folder / "plan.db")) as database:
        delivered = [run_id for (run_id,) in database.execute("select distinct run_id from forecast")]
    champion = client_of(folder).get_model_version_by_alias("nightcast", "champion")
    return latest_manifest(folder / "forecasts")["run_id"], delivered, int(champion.version)


def client_of(folder):
    return mlflow.MlflowClient(*[f"sqlite:///{folder}/mlflow.db"] * 2)


def report_of(folder, run_id):
    return (folder / "forecasts" / "runs" / run_id / "report.html").read_text()


def test_a_held_night_moves_nothing_and_says_why_until_it_is_released(tmp_path, ray_cluster, webhook):  # noqa: F811
    config = write_project(tmp_path, stores(), deliver=DELIVER, webhook=webhook.url)
    good = nightcast.run(config)["run_id"]
    plain = report_of(tmp_path, good)
    assert "nothing to release" in str(command("release", config).exception)

    stores(2, end=END - 9 * DAY).to_parquet(tmp_path / "in.parquet")
    with pytest.raises(nightcast.RunError, match=r"was held\. The input has gone back.* 4 series") as raised:
        nightcast.run(config, overrides=["models=[theta]"])
    held = raised.value.manifest
    assert published(tmp_path) == (good, [good], 1)
    assert set(nightcast.read_history(tmp_path / "forecasts")["run_id"]) == {good}
    assert [(post["outcome"], post["causes"]) for post in webhook.posts] == [("held", held["held"])]
    assert client_of(tmp_path).get_run(held["mlflow_run_id"]).data.tags["outcome"] == "held"
    assert re.search(r"<body><aside[^>]*>The run that began at 20.* UTC was held. The input", report_of(tmp_path, good))
    assert "Held, and not published" in report_of(tmp_path, held["run_id"])

    again = command("predict", config)
    assert (again.exit_code, "Held: The input has gone back" in again.output) == (4, True)
    assert command("release", config, "--run", held["run_id"]).exit_code == 0
    assert published(tmp_path) == (held["run_id"], [held["run_id"]], 2)
    assert (report_of(tmp_path, good), read_notice(tmp_path / "forecasts")) == (plain, None)
    assert "was released at" in report_of(tmp_path, held["run_id"])
    assert command("predict", config).exit_code == 0
    assert "has been published since" in str(command("release", config).exception)


def test_a_night_that_fails_or_is_killed_shows_above_the_latest_report(tmp_path, ray_cluster, monkeypatch):
    config = write_project(tmp_path, stores())
    good = nightcast.run(config)["run_id"]
    plain = report_of(tmp_path, good)
    with pytest.raises(nightcast.InputError):
        nightcast.run(config, as_of="2024-03-01", overrides=["data.path=absent.csv"])
    assert report_of(tmp_path, good) == plain
    with pytest.raises(nightcast.InputError):
        nightcast.run(config, overrides=["data.path=<i>.csv"])
    assert re.search(r"UTC failed\. [^<]*&lt;i&gt;\.csv", report_of(tmp_path, good))
    with monkeypatch.context() as killed, pytest.raises(SystemExit):
        killed.setattr("nightcast.pipelines.forecast.nightly.run_night", lambda *_, **__: exit())
        nightcast.run(config)
    assert re.findall(r"UTC (failed|has not finished)", report_of(tmp_path, good)) == ["has not finished"]
    assert command("predict", config).exit_code == 0
    assert (report_of(tmp_path, good), read_notice(tmp_path / "forecasts")) == (plain, None)


def test_a_failed_delivery_is_no_success_in_python_either(tmp_path, ray_cluster):
    with closing(sqlite3.connect(tmp_path / "plan.db")) as database:
        database.execute("create table forecast as select 1 as mine")
    with pytest.raises(nightcast.RunError, match=r"was degraded.*could not be delivered"):
        nightcast.run(write_project(tmp_path, stores(), deliver=DELIVER))
    assert "Published, but degraded" in (tmp_path / "forecasts" / "latest" / "report.html").read_text()


def test_a_night_on_which_only_one_store_has_reported_is_degraded(tmp_path, ray_cluster):
    config = write_project(tmp_path, stores(12))
    nightcast.run(config)
    stores(12, days=121, end=END + DAY).query("day <= @END or store == 's0'").to_parquet(tmp_path / "in.parquet")
    assert nightcast.run(config)["degraded"] == ["Most series are late: only 1 went on after 2024-03-10."]


def test_two_configs_share_neither_an_output_nor_a_champion_but_one_may_be_renamed(tmp_path, ray_cluster):
    north = write_project(tmp_path, stores())
    nightcast.run(north)
    shutil.copy(tmp_path / "in.parquet", tmp_path / "south.parquet")
    south = tmp_path / "south.yaml"
    south.write_text(yaml.safe_dump(keys_for(data={"path": "south.parquet"})))
    with pytest.raises(nightcast.InputError, match=r"same `output` as .*nightcast\.yaml"):
        nightcast.run(south)
    with pytest.raises(nightcast.InputError, match=r"same `name` as .*nightcast\.yaml"):
        nightcast.run(south, overrides=["output=south"])
    assert read_notice(tmp_path / "forecasts") is None
    north.unlink()
    assert nightcast.run(south)["model_version"] == 2


def test_a_notice_of_the_first_format_is_read():
    notice = str(read_notice(Path(__file__).with_name("formats") / "1"))
    assert notice.startswith("The run that began at 2024-03-11 02:00 UTC was held. In cents.")
