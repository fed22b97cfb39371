"""`data.compare` and backtests from chosen origins, on weekly sales of two targets with compound ids."""

from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from nightcast._console import summarise_backtest
from nightcast.pipelines.forecast.experiments import write_backtest
from nightcast.pipelines.forecast.learning.rolling import Origins
from nightcast.pipelines.lifecycle.session import folder_of
from tests.browser import browser_page
from tests.panels import begin, night_of

WEEKS = pd.date_range("2022-01-03", periods=110, freq="W-MON", tz="Europe/Berlin")
MARKUP = "<b>north</b>"
DATA = {
    "id": ["item", "shop"],
    "time": "week",
    "targets": ["units", "revenue"],
    "future": ["offer"],
    "static": ["region"],
    "compare": ["today", "revenue plan"],
}
KEYS = {"horizon": 4, "models": ["theta", "smoothing"], "totals": [["region"]]}
ORIGINS = {"start": "2023-10-02", "end": "2023-12-01", "every": 3}


def weekly():
    """`today` is 5 too high in shop 1 and 2 too low in the others. The plan is 30 too high, and blank in shop 3."""
    keys = pd.MultiIndex.from_product([["007", "7"], [1, 2, 3], WEEKS], names=["item", "shop", "week"])
    frame = keys.to_frame(index=False)
    random = np.random.default_rng(0)
    frame["offer"] = random.random(len(frame)) < 0.2
    frame["region"] = np.where(frame["shop"] == 1, MARKUP, "south")
    frame["units"] = random.poisson(40 * frame["shop"] * (1 + frame["offer"])).astype(float)
    frame["revenue"] = 3 * frame["units"] + random.normal(size=len(frame))
    frame["today"] = frame["units"] + np.where(frame["shop"] == 1, 5, -2)
    frame["revenue plan"] = (frame["revenue"] + 30).where(frame["shop"] != 3)
    return frame


def until(frame, week):
    """As a night after that week has it."""
    is_later = frame["week"] > week
    return frame.assign(units=frame["units"].mask(is_later), revenue=frame["revenue"].mask(is_later))


def forecasts_of(tables, model="forecaster"):
    forecasts = tables["forecasts"]
    return forecasts[forecasts["model"] == model].sort_values(["origin", "item", "shop", "target", "step"])


@pytest.fixture(scope="module")
def tables():
    return nightcast.backtest(weekly(), **ORIGINS, **DATA, **KEYS)


def test_the_origins_are_those_asked_for_and_the_first_has_the_forecast_of_that_night(tables):
    ours = forecasts_of(tables)
    assert [f"{origin:%m-%d}" for origin in ours["origin"].unique()] == ["10-02", "10-23", "11-13"]
    then = nightcast.forecast(until(weekly(), ORIGINS["start"]), **DATA, **KEYS)
    both = then.merge(ours, on=["item", "shop", "week", "target", "origin"])
    assert len(both) == len(then) == 48
    for column in ("q10", "forecast", "q90", "mean"):
        np.testing.assert_allclose(both[f"{column}_x"], both[f"{column}_y"])
    assert "by region" in set(tables["scores_by_level"]["level"])


def test_nothing_is_learnt_from_after_the_first_origin_or_from_a_compared_column(tables):
    """Shop 3 changes its ways. With no total to tie them to it, the other shops' forecasts must stay as they are."""
    keys = ORIGINS | DATA | {"horizon": 4, "models": ["theta", "linear"], "settings": {"linear": {"steps": 10}}}
    frame = weekly()
    changed = frame.assign(today=0.0)
    is_later = (frame["week"] > ORIGINS["start"]) & (frame["shop"] == 3)
    changed.loc[is_later, "units"] = np.where(frame["offer"], 5.0, 900.0)[is_later]
    plain, other = (nightcast.backtest(each, **keys)["forecasts"] for each in (frame, changed))
    may_differ = plain["model"].eq("today") | (plain["shop"].eq(3) & (plain["origin"] > ORIGINS["start"]))
    columns = ["q10", "forecast", "q90", "mean"]
    pd.testing.assert_frame_equal(plain.loc[~may_differ, columns], other.loc[~may_differ, columns])
    assert not plain.loc[plain["model"] == "theta", "mean"].equals(other.loc[plain["model"] == "theta", "mean"])


def test_a_compared_column_is_scored_on_its_own_target_and_the_forecaster_on_the_same_points(tables):
    scores = tables["scores_by_model"].set_index("model")
    assert scores.loc[["today", "revenue plan"], "mae"].tolist() == pytest.approx([3, 30])
    assert scores.loc["today", ["sql", "coverage"]].isna().all()
    assert scores.loc[["forecaster", "today", "revenue plan"], "points"].tolist() == [144, 72, 48]
    ours = forecasts_of(tables).query("target == 'revenue' and shop != 3")
    wape = (ours["forecast"] - ours["actual"]).abs().sum() / ours["actual"].sum()
    assert scores.loc["forecaster beside revenue plan", ["wape", "points"]].tolist() == pytest.approx([wape, 48])

    groups = tables["comparison"].set_index(["compared", "grouping", "group"])
    assert groups.loc[("revenue plan", "all", "all"), "wape"] == pytest.approx(wape)
    north = forecasts_of(tables).query("target == 'units' and shop == 1")["actual"]
    assert groups.loc[("today", "by region", MARKUP), "compared_wape"] == pytest.approx(5 / north.mean())
    assert set(tables["comparison"].query("grouping == 'by item'")["group"]) == {"007", "7"}


@pytest.mark.parametrize(
    ("origins", "said"),
    [
        ({"start": "2030-01-01"}, "the data runs from 2022-01-03 to 2024-02-05"),
        ({"start": "soon"}, "--from soon is not a time"),
        ({"start": "2023-10-02", "end": "2023-01-02"}, "before it starts"),
        ({"start": "2023-10-02", "every": 0}, "whole number from 1"),
        ({"every": 2}, "needs its first origin"),
    ],
)
def test_origins_that_cannot_be_are_refused(origins, said):
    with pytest.raises(InputError, match=said):
        nightcast.backtest(weekly(), **origins, **DATA, **KEYS)


def test_the_command_writes_the_same_tables_and_a_page_that_fits_a_phone(ray_cluster, tmp_path, tables, capsys):
    run, source = begin(tmp_path, weekly(), data=DATA, **KEYS)
    written = write_backtest(run, source, Origins(**ORIGINS))
    assert run.faults == []
    pd.testing.assert_frame_equal(pd.read_parquet(f"{written.folder}/comparison.parquet"), tables["comparison"])
    summarise_backtest(run, written)
    assert "and “today” was off by" in capsys.readouterr().out
    with browser_page(viewport={"width": 375, "height": 700}) as page:
        page.goto(f"file://{written.folder}/report.html")
        text = page.locator("body").inner_text()
        for said in ("Nothing was learnt from after", "for which “revenue plan” is blank are left out", MARKUP):
            assert said in text
        assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_nights_compare_in_their_backtest_and_live_over_recent_weeks(ray_cluster, tmp_path):
    keys = {"data": DATA, "retrain_every": "100d", **KEYS}
    first, _, last = (night_of(tmp_path, until(weekly(), week), **keys) for week in WEEKS[100:103])
    assert first.choice.champion.model.scorecard.models["today"]["mae"] == pytest.approx(3)
    assert first.manifest()["compared"]["today"].keys() == {"backtest"}

    seen = nightcast.read_history(tmp_path / "forecasts").query("target == 'units'").merge(until(weekly(), WEEKS[102]))
    seen = seen.dropna(subset="units")
    live = last.manifest()["compared"]["today"]["live"]
    expected = [(seen[name] - seen["units"]).abs().sum() / seen["units"].sum() for name in ("forecast", "today")]
    assert [live["points"], live["wape"], live["compared_wape"]] == pytest.approx([18, *expected])
    assert set(pd.read_parquet(folder_of(last.run, "comparison.parquet"))["source"]) == {"live"}
    client = mlflow.MlflowClient(last.run.config.tracking_uri)
    tracked = client.get_run(last.mlflow_run_id)
    assert tracked.data.metrics["live_beside/today/compared_wape"] == live["compared_wape"]
    (child,) = client.search_runs([tracked.info.experiment_id], "params.model = 'today'")
    assert child.data.metrics["mae"] == pytest.approx(3)
    assert "On recent nights, Nightcast" in Path(folder_of(last.run, "report.html")).read_text()
