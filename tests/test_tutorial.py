"""The tutorial, word for word.

A block that starts with `# NAME` is saved as that file, and `sh` blocks are run. A `text` block is exactly what the
block before it prints; a `console` block shows output that varies.
"""

import json
import os
import re
import subprocess
import sys
from pathlib import Path
from urllib.request import HTTPCookieProcessor, build_opener

import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from tests.clusters import wait_until

TUTORIAL = (Path(__file__).parents[1] / "docs/tutorial.md").read_text()

pytestmark = pytest.mark.cluster


def linked_page(folder, env):
    """From a free port, as the usual one may be taken. The server answers 503 until it is ready."""
    (path,) = re.findall(r"<http://127.0.0.1:8642/(.*?)>", TUTORIAL)
    command = ["nightcast", "explore", "--port", "0"]
    with subprocess.Popen(command, cwd=folder, env=env, stdout=subprocess.PIPE, text=True) as server:
        try:
            address = re.search(r"http://\S+", server.stdout.readline())[0]
            browser = build_opener(HTTPCookieProcessor)
            wait_until(lambda: browser.open(address).read())
            return browser.open(address.partition("?")[0] + path).read()
        finally:
            server.terminate()


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The folder that following the tutorial leaves. The tests' environment stands in for the install."""
    folder, printed = tmp_path_factory.mktemp("shop"), ""
    (folder / ".venv").symlink_to(sys.prefix)
    env = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    _install, *blocks = re.findall(r"^```(\w*)\n(.*?)^```", TUTORIAL, re.DOTALL | re.MULTILINE)
    for language, text in blocks:
        if named := re.match(r"# (\S+)\n", text):
            (folder / named[1]).write_text(text)
        elif text == "nightcast explore\n":
            (folder / "page.html").write_bytes(linked_page(folder, env))
        elif language == "sh":
            done = subprocess.run(["bash", "-ec", text], cwd=folder, env=env, capture_output=True, text=True)
            assert (done.returncode, done.stderr) == (0, ""), text
            printed = done.stdout
        elif language == "text":
            assert printed == text
    return folder


def test_the_forecast_knows_of_the_holidays_and_the_promotion(shop):
    forecast = nightcast.read_latest(shop / "forecasts").query("store == '17'").set_index("date")["forecast"]
    assert forecast[["2025-04-18", "2025-04-21"]].tolist() == [0, 0]
    assert forecast["2025-04-25"] / forecast["2025-04-24"] == pytest.approx(1.5 * 1.25, rel=0.15)


def test_the_three_networks_are_trained(shop):
    forecaster = TrainedForecaster.load(shop / "forecasts/latest/model")
    assert {"twins", "twinformer", "timesnet"} <= set(forecaster.scorecard.models)


def test_the_linked_page_explains_the_store(shop):
    page = (shop / "page.html").read_text()
    assert all(word in page for word in ("Baseline", "promotion", "Good Friday"))


def test_the_regions_add_up_to_the_chain(shop):
    totals = nightcast.read_latest(shop / "forecasts", "totals")
    chain, regions = (part.groupby("date")["mean"].sum() for _, part in totals.groupby(totals["region"].notna()))
    pd.testing.assert_series_equal(chain, regions)


def test_the_scheduled_command_is_the_one_that_was_run_and_it_only_predicted(shop):
    (scheduled,) = re.findall(r"^0 2 \* \* \* cd \S+ && (.*)", TUTORIAL, re.MULTILINE)
    assert scheduled in TUTORIAL.splitlines()
    manifest = json.loads((shop / "forecasts/latest/manifest.json").read_text())
    assert (manifest["origin"][:10], manifest["trained"], manifest["degraded"]) == ("2025-04-14", False, [])
    assert f"Earlier forecasts were off by {manifest['live']['wape']:.1%}" in (shop / "nightcast.log").read_text()
