"""One series' explanation, members and remarks, as its download gives them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.pages.render import entry_page
from nightcast.pipelines.explore.published import Published
from nightcast.pipelines.explore.why import explain
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.lifecycle.session import folder_of
from nightcast.pipelines.tasks.job import run_task
from tests.panels import END, config_for, night_of, stores

FORMATS = Path(__file__).parents[2] / "formats"


def index_of(path, *overrides):
    return Index.build(Published.open(load_config(ForecastConfig, path, overrides)))


def assert_adds_up(rows, published):
    parts = rows.dropna(subset="forecast").filter(regex="^(baseline|effect of)")
    assert parts.sum(axis=1).tolist() == pytest.approx(published["forecast"].tolist(), rel=1e-12)


def test_each_cause_gets_its_own_effect_on_its_own_day(shop, download):
    rows = download(shop.index, "store-1").dropna(subset="forecast")
    assert_adds_up(rows, nightcast.read_latest(shop.output).query("store == 'store-1'"))
    assert rows["baseline"].tolist() == pytest.approx([100] * 7, abs=4)
    assert rows["effect of offer"].tolist() == pytest.approx([0, 50, 0, 0, 0, 0, 0], abs=4)
    assert rows["effect of Holidays"].tolist() == pytest.approx([0, 0, 0, 0, -60, 0, 0], abs=4)
    assert rows.loc["2024-03-29", "remark"] == "Good Friday"
    assert rows["member theta"].tolist() == pytest.approx([100, 150, 100, 100, 40, 100, 100], abs=5)


def test_a_campaign_that_has_lasted_is_not_the_ordinary_state(chain, download):
    rows = download(chain.index, "Zürich", "17").dropna(subset="forecast")
    assert rows["baseline"].tolist() == pytest.approx([500] * 14, rel=0.03)
    assert "effect of campaign" not in rows


def test_closures_and_promotions_on_other_days_are_no_effect_on_an_ordinary_day():
    frame = stores(4, days=200)
    frame["open"] = np.random.default_rng(0).random(len(frame)) > 0.2
    frame["promo"] = np.random.default_rng(1).random(len(frame)) < 0.3
    after_closure = ~frame["open"].shift(fill_value=True)
    frame["y"] *= frame["open"] * (1 + frame["promo"]) * (1 + 0.5 * after_closure)
    frame = frame.astype({"open": int, "promo": int})
    frame["y"] = frame["y"].mask(frame["day"] > END - pd.Timedelta(days=14))
    config = config_for(data={"future": ["open", "promo"]}, horizon=14, models=["trees"])
    forecaster = fit_frame(frame, config).forecaster
    own = frame.query("store == 's3'")
    published = predict_frame(forecaster, own)["forecast"].to_numpy()
    why = explain(forecaster, config, ingest_frame(own, config.scope)[0], 0, published)
    effects = {cause.name: values for cause, values in why.effects}
    plan = own[-14:]
    assert (effects["open"] < 0).tolist() == (effects["open"] != 0).tolist() == (plan["open"] == 0).tolist()
    assert (effects["promo"] != 0).tolist() == plan.eval("open == 1 and promo == 1").tolist()
    assert why.baseline + sum(effects.values()) == pytest.approx(published)


def test_the_report_calls_a_category_what_the_explorer_calls_it(chain):
    report = Path(folder_of(chain.night.run, "report.html")).read_text()
    page = entry_page(chain.index, chain.index.entries.find("series", ["Москва", "17"]), 0)
    assert "<td>campaign: radio spot</td>" in report
    assert "<td>campaign: radio spot</td>" in page


def test_a_holiday_has_one_name_on_a_page(shop):
    page = entry_page(shop.index, shop.index.entries.find("series", ["store-1"]), 0)
    assert "<td>Good Friday</td>" in page  # among the learnt effects
    assert '<span class="quiet">Good Friday</span>' in page
    assert "Karfreitag" not in page


def test_repairs_and_anomalies_are_placed(shop, download):
    remarks = download(shop.index, "store-9")["remark"]["2024-02":"2024-03-24"].dropna()
    assert {f"{day:%m-%d}": text.split(",")[0] for day, text in remarks.items()} == {
        "02-20": "Several rows",
        "03-01": "No value",
        "03-05": "A spike",
    }
    assert "Far outside" in download(shop.index, "store-10").loc["2024-03-22", "remark"]


def test_a_skipped_series_has_its_history_and_its_reason(shop, download):
    assert download(shop.index, "gone")["actual"].count() == (shop.frame["store"] == "gone").sum()
    page = entry_page(shop.index, shop.index.entries.find("series", ["gone"]), 0)
    assert "It has no forecast: no recent observation" in page


@pytest.mark.parametrize("version", ["1", "2", "3"])
def test_a_stored_run_is_explained_with_every_member(version, download):
    index, published = (
        index_of(FORMATS / version / "nightcast.yaml"),
        nightcast.read_latest(FORMATS / version / "forecasts"),
    )
    store = published["store"][0]
    rows = download(index, store, target=1)
    assert_adds_up(rows, published[(published["store"] == store) & (published["target"] == "z")])
    assert len(rows.filter(like="member ").dropna()) == 3
    assert len(rows.filter(like="member ").columns) == len(index.published.forecaster.members)
    if not index.published.config.totals:  # then the forecaster alone gives what was published
        assert rows.filter(like="input").empty


def test_later_rows_change_no_explanation_and_revised_ones_are_a_line_of_their_own(ray_cluster, tmp_path, download):
    frame = stores(2)
    frame = frame[(frame["store"] == "s0") | (frame["day"] < "2024-03-06")]
    night_of(tmp_path, frame, origin="per_series")
    published = nightcast.read_latest(tmp_path / "forecasts").query("store == 's1'")
    stores(2, days=123, end=pd.Timestamp("2024-03-13")).to_parquet(tmp_path / "in.parquet")
    rows = download(index_of(tmp_path / "nightcast.yaml"), "s1").dropna(subset="forecast")
    assert rows["baseline"].tolist() == pytest.approx(published["forecast"].tolist())
    assert rows["actual"].notna().all()

    frame.assign(y=frame["y"] + 5).to_parquet(tmp_path / "in.parquet")
    rows = download(index_of(tmp_path / "nightcast.yaml"), "s1")
    assert_adds_up(rows, published)
    assert rows["effect of Changed input"].dropna().tolist() == pytest.approx([-5] * 7)


def test_the_alarms_of_detect_are_shown(shop, tmp_path, download):
    path = (
        shutil.copytree(shop.path.parent, tmp_path / "shop", symlinks=True, ignore=lambda *_: ["mlflow.db"])
        / "nightcast.yaml"
    )
    run_task("detect", path, ["models=[neighbours]"], None, lambda _: None, may_train=True, tune=False)
    assert "alarm" in download(index_of(path), "store-9").loc["2024-03-05", "remark"]


def test_without_its_input_a_run_still_shows_its_forecast():
    index = index_of(FORMATS / "2" / "nightcast.yaml", "data.path=moved.parquet")
    for entry in range(len(index.entries.key)):
        page = entry_page(index, entry, 0)
        assert "The input cannot be read" in page
        assert "Forecast (median)" in page
