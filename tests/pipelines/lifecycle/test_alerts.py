from urllib.parse import urlsplit

import pytest

import nightcast
from nightcast import InputError
from nightcast.pipelines.core import storage
from nightcast.pipelines.lifecycle import alerts
from nightcast.pipelines.tasks.job import run_task
from tests.panels import begin, config_for, night_of, stores, write_project


def test_a_night_that_fails_before_ray_starts_is_reported(tmp_path, webhook):
    webhook.refusals = 2
    with pytest.raises(InputError):
        begin(tmp_path, stores(), data={"path": "<!channel>.csv"}, webhook=webhook.url)
    (post,) = webhook.posts
    assert post["outcome"] == "failed"
    assert "<!channel>.csv. Check `data.path`" in post["causes"][0]
    assert "<" not in post["text"]


def test_a_wrong_setting_and_a_missing_column_of_labels_are_reported(tmp_path, webhook):
    with pytest.raises(InputError):
        begin(tmp_path, stores(), models=["mlp"], settings={"mlp": {"widht": 8}}, webhook=webhook.url)
    with pytest.raises(InputError):
        run_task("classify", write_project(tmp_path, stores(), data={"label": "tariff"}, webhook=webhook.url))
    setting, label = (post["causes"][0] for post in webhook.posts)
    assert "`widht`" in setting and "`data.label`" in label


def test_a_webhook_that_is_down_is_named_without_its_secret(webhook, monkeypatch):
    webhook.refusals = 3
    monkeypatch.setenv("NIGHTCAST_WEBHOOK", webhook.url)
    assert alerts.alert(config_for(), "failed", []) == "The webhook could not be told (status 503). Check `webhook`."


@pytest.mark.parametrize("status", [301, 307, 308])
def test_a_webhook_that_has_moved_gets_the_whole_alert(webhook, status):
    webhook.moved["/services/hunter2"] = (status, "/new")
    assert alerts.alert(config_for(webhook=webhook.url), "failed", ["No rows."]) is None
    assert [post["causes"] for post in webhook.posts] == [["No rows."]]


@pytest.mark.parametrize(
    ("status", "place"),
    [(302, "/login"), (303, "/login"), (301, "/services/hunter2"), (301, "http://localhost:{port}/another-host")],
)
def test_a_redirect_that_is_not_followed_is_no_delivery(webhook, status, place):
    webhook.moved["/services/hunter2"] = (status, place.format(port=urlsplit(webhook.url).port))
    assert f"(status {status})" in alerts.alert(config_for(webhook=webhook.url), "failed", [])
    assert webhook.posts == []


def test_only_degraded_and_failed_nights_are_reported_and_a_lost_report_costs_no_forecast(
    tmp_path, ray_cluster, webhook, monkeypatch
):
    keys, write = {"webhook": webhook.url, "fail_if_degraded": True}, storage.write_bytes
    assert (night_of(tmp_path, stores(), **keys).run.exit_status, webhook.posts) == (0, [])

    def no_report(uri, data):
        write(uri, data if not str(uri).endswith("report.html") else {}["chart"])

    (tmp_path / "forecasts" / "latest" / "manifest.json").write_text("{")
    monkeypatch.setattr(storage, "write_bytes", no_report)
    night = night_of(tmp_path, stores(), **keys)
    assert (night.is_latest, night.run.exit_status) == (True, 3)
    assert "is damaged" in night.run.warnings[-1]
    assert len(nightcast.read_latest(tmp_path / "forecasts")) == 42
    with pytest.raises(InputError):
        night_of(tmp_path, stores(), max_input_age="1d", **keys)
    assert [post["outcome"] for post in webhook.posts] == ["degraded", "failed"]
    assert webhook.posts[0]["causes"] == ["The report could not be written: KeyError: 'chart'"]
    assert [path for path in tmp_path.rglob("*.*") if b"hunter2" in path.read_bytes()] == [tmp_path / "nightcast.yaml"]
