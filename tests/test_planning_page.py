"""The planner's week of the manual, word for word."""

import pandas as pd
import pytest

import nightcast
from tests.manual import DOCS, follow

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def grocer(tmp_path_factory):
    return follow((DOCS / "planning.md").read_text(), tmp_path_factory.mktemp("grocer"))


def test_the_forecast_is_of_demand_and_follows_the_range_and_the_edit(grocer):
    first = nightcast.read_history(grocer / "forecasts").query("origin == origin.min()")
    means = first.groupby(["item", "date"])["mean"].sum()
    assert means["tea"].mean() == pytest.approx(2 * 40, rel=0.1)
    assert means["oats-xl"]["2025-04-17":"2025-04-23"].mean() == pytest.approx(2 * 0.8 * 60, rel=0.1)
    assert means["oats-xl"][:"2025-04-16"].sum() == means["oats"]["2025-04-17":].sum() == 0
    assert means["rye"]["2025-04-21":].sum() == 0
    assert means["cola"]["2025-04-19"] == pytest.approx(600)
    assert "It inherits the history of" in (grocer / "page.html").read_text()


def test_the_orders_cover_each_items_own_days(grocer):
    orders = pd.read_csv(grocer / "orders.csv").groupby("item")[["order", "risk"]].mean()
    assert 4 * 0.9 * 120 - 300 < orders.loc["cola", "order"] < 4 * 120 + 30 - 300
    assert orders.loc["rye"].tolist() == [0, 0]
    assert orders.loc["cola", "risk"] == 1
    assert 0 < orders.loc["tea", "risk"] < 0.5


def test_the_scenario_moves_only_tea_on_its_day(grocer):
    moved = nightcast.read_latest(grocer / "forecasts/scenarios/tea-offer").groupby(["item", "date"])["mean_difference"]
    assert moved.sum()[lambda sums: sums.abs() > 1].to_dict() == {
        ("tea", pd.Timestamp("2025-04-25")): pytest.approx(2 * 0.5 * 1.3 * 40, rel=0.25)
    }


def test_the_backtest_and_the_last_night_give_their_proof(grocer):
    (backtest,) = grocer.glob("forecasts/backtests/*/report.html")
    said = (grocer / "said").read_text()
    assert str(backtest) in said
    for folder, source in [(backtest.parent, "backtest"), (grocer / "forecasts/latest", "live")]:
        scores = pd.read_parquet(folder / "comparison.parquet").set_index(["source", "grouping"]).sort_index()
        assert (scores["wape"] < scores["compared_wape"])[source, "all"].all()
    by_reason = pd.read_parquet(grocer / "forecasts/latest/edit_scores_by_reason.parquet")
    assert by_reason[["reason", "helped", "hurt"]].to_numpy().tolist() == [["street fair", 0, 1]]
