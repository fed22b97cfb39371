"""The tutorial, word for word."""

import json
import re

import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from tests.manual import DOCS, follow

TUTORIAL = (DOCS / "tutorial.md").read_text()

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def shop(tmp_path_factory):
    """The folder that following the tutorial leaves. The tests' environment stands in for the install."""
    _, after_install = TUTORIAL.split("## 2.")
    return follow(after_install, tmp_path_factory.mktemp("shop"))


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
