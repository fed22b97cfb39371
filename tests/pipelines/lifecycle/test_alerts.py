import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

import nightcast
from nightcast import InputError
from nightcast.pipelines.core import storage
from nightcast.pipelines.lifecycle import alerts
from tests.panels import begin, config_for, night_of, stores


@pytest.fixture
def webhook(monkeypatch):
    """Refuses as many posts as `refusals` says, and keeps the others."""
    monkeypatch.setattr(alerts, "PAUSES", (0, 0, 0))
    hook = SimpleNamespace(posts=[], refusals=0)

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            hook.refusals -= 1
            hook.posts += [body] if hook.refusals < 0 else []
            self.send_response_only(200 if hook.refusals < 0 else 503)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        hook.url = f"http://127.0.0.1:{server.server_port}/services/hunter2"
        yield hook
        server.shutdown()


def test_a_night_that_fails_before_ray_starts_is_reported(tmp_path, webhook):
    webhook.refusals = 2
    with pytest.raises(InputError):
        begin(tmp_path, stores(), data={"path": "<!channel>.csv"}, webhook=webhook.url)
    (post,) = webhook.posts
    assert post["outcome"] == "failed"
    assert "<!channel>.csv. Check `data.path`" in post["causes"][0]
    assert "<" not in post["text"]


def test_a_webhook_that_is_down_is_named_without_its_secret(webhook, monkeypatch):
    webhook.refusals = 3
    monkeypatch.setenv("NIGHTCAST_WEBHOOK", webhook.url)
    assert alerts.alert(config_for(), "failed", []) == "The webhook could not be told (status 503). Check `webhook`."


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
