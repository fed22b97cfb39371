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

import numpy as np
import pandas as pd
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
        assert re.fullmatch(r"[\w-]+-y-2024-03-24\.csv", started.value.suggested_filename)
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


def table_of(page, selector):
    """Its numbers by the name of their row."""
    rows = [row.locator("th, td").all_text_contents() for row in page.locator(f"{selector} tr").all()]
    frame = pd.DataFrame(rows[1:], columns=rows[0]).set_index(rows[0][0])
    return frame.replace(",", "", regex=True).astype(float)


def downloaded(page, text):
    with page.expect_download() as started:
        page.get_by_text(text).click()
    return started.value.suggested_filename, pd.read_csv(started.value.path(), encoding="utf-8-sig")


def test_sums_and_steps_are_shown_and_downloaded_under_names_in_any_script(chain):
    def published(name):
        return nightcast.read_latest(chain.config.output, name).query("city == 'Москва' and target == 'z'")

    columns = ["forecast", "mean", "q10", "q90"]
    headings = ["Median", "Mean", "10%", "90%"]
    sums = pd.concat([published("cumulative"), published("periods")]).query("item == 17")
    with serving(chain.config) as port, browser_page() as page:
        page.goto(f"http://127.0.0.1:{port}/series?id=Москва&id=17&target=z&token={TOKEN}")
        np.testing.assert_allclose(table_of(page, "#sums")[headings], sums[columns], atol=0.5)
        name, rows = downloaded(page, "Download sums")
        assert name == "city-Москва-item-17-z-sums-2024-03-24.csv"
        np.testing.assert_allclose(rows[[*columns, "actual"]], sums[[*columns, "actual"]].fillna(0))
        assert [(row["sum"], row["from"][5:10], row["to"][5:10]) for _, row in rows.iterrows()] == [
            ("Next 3 days", "03-25", "03-27"),
            ("Week", "03-25", "03-31"),
            ("Week", "04-01", "04-07"),
            ("Month", "03-01", "03-31"),
        ]

        page.get_by_role("link", name="city Москва").click()
        page.locator("#steps table").wait_for()
        np.testing.assert_allclose(table_of(page, "#steps")[headings], published("totals")[columns], atol=0.5)
        np.testing.assert_allclose(table_of(page, "#sums")[headings], published("period_totals")[columns], atol=0.5)
        page.goto(f"http://127.0.0.1:{port}/total?grouping=by+city&id=東京")
        name, rows = downloaded(page, "Download CSV")
        assert name == "city-東京-y-2024-03-24.csv"
        assert set(zip(rows["origin"].str[:10], rows["run_id"], strict=True)) == {("2024-03-24", chain.night.run.id)}


def test_a_total_counts_its_skipped_parts_and_leads_to_them(shop, port, download):
    assert set(download(shop.index, level="grand total")["skipped"]) == {1}
    assert set(download(shop.index, "north", level="by region")["skipped"]) == {0}
    with browser_page() as page:
        page.goto(f"http://127.0.0.1:{port}/?level=by+region&token={TOKEN}")
        assert page.locator(".status").all_text_contents() == ["1 skipped", "ok"]
        page.locator("td a").first.click()
        assert "leaves out 1 of its parts" in page.locator(".notice").inner_text()
        page.get_by_text("Show which").click()
        page.wait_for_url("**sort=status*")
        assert page.locator("#list td a").first.inner_text() == "store gone"


def test_a_search_looks_beyond_the_chosen_tab_and_says_when_the_server_has_stopped(shop):
    with browser_page() as page:
        with serving(shop.config) as port:
            page.goto(f"http://127.0.0.1:{port}/?level=by+region&token={TOKEN}")
            page.get_by_label("Search by id").fill("store 9")
            page.wait_for_url("**/?text=*")
            assert page.locator("td a").all_text_contents() == ["store-9"]
        page.get_by_label("Search by id").fill("store 1")
        page.get_by_text("The server does not answer").wait_for()
        assert page.locator("td a").count() == 0


def test_a_wide_table_fits_a_laptop_and_a_phone_keeps_its_dates_and_picks_a_day(port):
    with browser_page(has_touch=True, viewport={"width": 1280, "height": 800}) as page:
        page.goto(f"http://127.0.0.1:{port}/series?id=store-1&token={TOKEN}")
        table = page.locator("#why .scroll")
        table.evaluate("""table => {
            for (const row of table.querySelectorAll("tr")) for (let count = 0; count < 7; count++) {
                const cell = row.appendChild(row.cells[2].cloneNode(true));
                if (!row.rowIndex) cell.textContent = "+ Day of the month or year";
            }
        }""")
        assert table.evaluate("box => box.scrollWidth - box.clientWidth") == 0

        page.set_viewport_size({"width": 360, "height": 700})
        assert table.evaluate("box => { box.scrollLeft = 10000; return box.scrollLeft }") > 0
        assert table.locator("time").first.bounding_box()["x"] >= table.bounding_box()["x"]
        page.reload()
        chart = page.locator(".u-over").first
        width = chart.bounding_box()["width"]
        for back, day in enumerate(["Sun 2024-03-31", "Sat 2024-03-30", "Fri 2024-03-29"]):
            chart.tap(position={"x": width - 2 - back * width / 14, "y": 100})
            assert re.match(rf"{day}.*80% interval", chart.locator(".tip").inner_text(), re.DOTALL)


def test_an_old_page_neither_lists_nor_downloads_a_new_night_as_its_own(ray_cluster, tmp_path):
    old = night_of(tmp_path, stores(2), as_of="2024-03-08").run
    with serving(old.config) as port, browser_page() as page:
        page.goto(f"http://127.0.0.1:{port}/series?id=s1&token={TOKEN}")
        download = page.get_by_text("Download CSV").get_attribute("href")
        page.goto(f"http://127.0.0.1:{port}/")
        new = night_of(tmp_path, stores(2), may_train=False).run
        wait_until(lambda: new.id in get(port, "/")[1])
        page.get_by_label("Search by id").fill("s1")
        page.wait_for_url("**/?text=*")
        assert "from Sun 2024-03-10" in page.locator("header").inner_text()
        assert page.locator("footer").inner_text() == f"Run {new.id}"

        assert page.goto(f"http://127.0.0.1:{port}{download}").status == 410
        page.get_by_text("Show the latest forecast").click()
        assert set(downloaded(page, "Download CSV")[1]["run_id"]) == {new.id}


def test_a_repaired_input_is_read_without_a_restart(shop, tmp_path):
    whole = (shop.path.parent / "in.parquet").read_bytes()
    copy = tmp_path / "in.parquet"
    copy.write_bytes(whole[: len(whole) // 2])
    with serving(load_config(ForecastConfig, shop.path, [f"data.path={copy}"])) as port:
        assert "cut short" in get(port, "/series?id=store-1")[1]
        copy.write_bytes(whole)
        wait_until(lambda: "Baseline" in get(port, "/series?id=store-1")[1])
        assert "cut short" not in get(port, "/")[1]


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
            wait_until(lambda: "Good Friday" in get(port, f"/series?id=store-1&token={token}")[1])
            server.send_signal(signal.SIGINT)
            assert server.wait(60) == 0
        finally:
            server.kill()
    assert files() == before
