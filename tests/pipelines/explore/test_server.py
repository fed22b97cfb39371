"""The command and its pages, over HTTP and in a real browser."""

import csv
import re
import signal
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import pytest

import nightcast
from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.explore.server import open_server
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from tests.browser import browser_page, hover
from tests.clusters import wait_until
from tests.panels import config_for, night_of, stores

TOKEN = "a1b2"


def get(port, path, method="GET", **headers):
    headers = {"Cookie": f"other=1; nightcast-{port}={TOKEN}"} | headers
    with closing(HTTPConnection("127.0.0.1", port)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


@contextmanager
def serving(config):
    with open_server(config, 0, TOKEN) as server:
        threading.Thread(target=server.serve_forever).start()
        try:
            wait_until(lambda: get(server.server_port, "/")[0] == 200)
            yield server.server_port
        finally:
            server.shutdown()


@pytest.fixture(scope="module")
def port(shop):
    with serving(shop.config) as port:
        yield port


@pytest.mark.parametrize("kind", ["markup", "formula"])
def test_a_series_is_searched_opened_linked_and_downloaded_in_a_browser(shop, port, kind):
    store = getattr(shop, kind)
    published = nightcast.read_latest(shop.output).set_index("store").loc[store]
    with browser_page() as page:
        page.goto(f"http://127.0.0.1:{port}/?token={TOKEN}")
        page.get_by_label("Search by id").fill(store)
        page.wait_for_url("**/?text=*")
        page.get_by_role("link", name=f"store {store}").click()
        page.get_by_text("Copy link").click()
        page.get_by_text("Copied").wait_for()
        link = page.evaluate("navigator.clipboard.readText()")
        page.goto("about:blank")
        page.goto(link)
        assert page.locator("h1").text_content() == f"store {store} y"
        assert page.locator("img").count() == 0
        assert page.locator("canvas").count() == page.locator("figure").count() == 5
        tip = hover(page, 0.999)
        assert "Sun 2024-03-31" in tip
        assert f"{published['forecast'].iloc[-1]:.4g}" in tip
        with page.expect_download() as started:
            page.get_by_text("Download CSV").click()
        assert re.fullmatch(r"[\w-]+\.csv", started.value.suggested_filename, re.ASCII)
        rows = list(csv.DictReader(started.value.path().read_text("utf-8-sig").splitlines()))
    assert {row["store"] for row in rows} == {f"'{store}" if kind == "formula" else store}
    assert {row["offer"] for row in rows} == {"'@flyer", "none"}
    assert [float(row["forecast"]) for row in rows[-7:]] == published["forecast"].tolist()


def test_the_totals_are_walked_down_and_sorted_on_a_phone(port):
    with browser_page() as page:
        page.set_viewport_size({"width": 360, "height": 700})
        page.goto(f"http://127.0.0.1:{port}/?level=grand+total&token={TOKEN}")
        for name in ("Grand total", "region north", "Error"):
            page.locator("table").get_by_role("link", name=name).click()
        page.wait_for_url("**sort=error*")
        page.locator("td a").first.click()
        assert page.locator("h1").text_content() == "store-10 y"
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_it_answers_only_to_its_own_name_and_with_its_own_pages(port):
    assert get(port, f"/?token={TOKEN}", Host="localhost:9000")[0] == 200
    for host in ("example.com", f"localhost.example.com:{port}", ""):
        status, text = get(port, "/", Host=host)
        assert (status, "store" in text) == (421, False)
    for path in ("/../nightcast.yaml", "/nightcast.yaml", "/%2e%2e/in.parquet", "/series?id=nobody", "/total?id=a"):
        assert get(port, path)[0] == 404
    assert get(port, "/?page=-1&sort=x&level=y&text=%00%ff")[0] == 200
    assert get(port, "/", "POST")[0] == 501


def test_without_the_token_nothing_is_shown(port):
    for cookie in ("", f"nightcast-{port}=", f"nightcast-{port}=a1b3"):
        for path in ("/", "/?token=", "/?token=%C3%A4", "/series.csv?id=store-1&token=a1b"):
            status, text = get(port, path, Cookie=cookie)
            assert (status, "store" in text, TOKEN in text) == (403, False, False)


def test_a_new_run_is_shown_without_a_restart(ray_cluster, tmp_path):
    night_of(tmp_path, stores(1).drop(columns="store"), as_of="2024-03-08", data={"id": []})
    with serving(load_config(ForecastConfig, tmp_path / "nightcast.yaml")) as port:
        assert "from Fri 2024-03-08" in get(port, "/series")[1]
        night_of(tmp_path, stores(1).drop(columns="store"), data={"id": []})
        wait_until(lambda: "from Sun 2024-03-10" in get(port, "/series")[1])
        with pytest.raises(nightcast.InputError):
            nightcast.run(tmp_path / "nightcast.yaml", overrides=["data.path=<b>.csv"])
        assert re.search(
            r"began at 20.* UTC failed. .*&lt;b&gt;.csv.*from Sun 2024-03-10", get(port, "/")[1], re.DOTALL
        )


def test_a_busy_port_and_an_empty_output_name_the_remedy(shop, port):
    with pytest.raises(nightcast.InputError, match="--port"):
        open_server(shop.config, port, TOKEN)
    with pytest.raises(nightcast.InputError, match="nightcast run"):
        open_server(config_for(), 0, TOKEN)


def test_the_command_serves_until_ctrl_c_and_writes_nothing(shop):
    def files():
        return {path: path.stat().st_mtime_ns for path in Path(shop.path.parent).rglob("*")}

    before, command = files(), [sys.executable, "-m", "nightcast", "explore", shop.path, "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            port, token = re.search(r"http://127.0.0.1:(\d+)/\?token=(\w{48}) ", server.stdout.readline()).groups()
            wait_until(lambda: "Karfreitag" in get(port, f"/series?id=store-1&token={token}")[1])
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0
        finally:
            server.kill()
    assert files() == before
