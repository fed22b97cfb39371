"""What `init` makes of another forecast of the target, and of a flag for an empty shelf."""

import numpy as np
import pandas as pd
import pytest

from tests.pipelines.ingest.inputs import init_and_load


def shop(ahead=0):
    """With the rate that the units are drawn from, and rows without units for some days `ahead`."""
    days = pd.date_range("2024-01-01", periods=120 + ahead)
    frame = pd.MultiIndex.from_product([list("abcd"), days], names=["store", "day"]).to_frame(index=False)
    rate = 20 + 10 * frame["store"].map("abcd".index) + 3.5 * frame["day"].dt.day_of_week
    units = pd.Series(np.random.default_rng(0).poisson(rate)).where(frame["day"] <= days[119])
    return frame.assign(units=units), rate


def init(folder, frame):
    frame.to_csv(folder / "in.csv", index=False)
    return init_and_load(folder / "in.csv")[:2]


@pytest.mark.parametrize("ahead", [0, 14])
@pytest.mark.parametrize("name", ["SalesFcst", "predicted_units", "today", "blue_yonder"])
def test_another_forecast_is_compared_and_is_neither_input_nor_target(tmp_path, name, ahead):
    frame, rate = shop(ahead)
    data, said = init(tmp_path, frame.assign(**{name: 1.1 * rate}))
    assert (data.compare, data.targets, data.future, data.past) == ([name], ["units"], [], [])
    assert f"{name} looks like another forecast of units" in said


def test_forecasts_of_other_things_and_other_measures_are_not_compared(tmp_path):
    frame, rate = shop(14)
    random = np.random.default_rng(1)
    frame = frame.assign(temperature_forecast=rate, planned_price=rate, market_forecast=100 * rate)
    frame = frame.assign(members=(0.85 * frame["units"]).round(), received=frame["units"] * 0 + random.poisson(rate))
    data, _ = init(tmp_path, frame)
    assert (data.compare, data.targets) == ([], ["units", "members", "received"])
    assert data.future == ["temperature_forecast", "planned_price", "market_forecast"]


def test_with_several_targets_a_forecast_is_listed_only_if_it_would_be_set_beside_its_own(tmp_path):
    frame, rate = shop()
    frame = frame.assign(revenue=9.5 * frame["units"], revenue_forecast=9.5 * rate, budget=9 * rate, forecast=rate)
    data, said = init(tmp_path, frame)
    assert (data.targets, data.compare) == (["units", "revenue"], ["revenue_forecast", "forecast"])
    assert "put revenue into its name" in said
    assert "not used: budget" in said


@pytest.mark.parametrize(
    ("name", "values"), [("OutOfStock", ["no", "yes"]), ("oos", [0, 1]), ("is_out", [False, True])]
)
def test_a_stock_out_flag_is_named_as_that(tmp_path, name, values):
    frame, _ = shop()
    data, said = init(tmp_path, frame.assign(**{name: np.take(values, frame["units"] > 70)}))
    assert (data.stockout, data.targets) == (name, ["units"])
    assert "covariates" not in said


def test_an_in_stock_flag_is_neither_a_stock_out_flag_nor_an_input(tmp_path):
    frame, _ = shop(14)
    data, said = init(tmp_path, frame.assign(in_stock=1 - (frame["units"] > 70)))
    assert (data.stockout, data.future) == (None, [])
    assert "takes its opposite" in said


def test_a_forecast_and_a_flag_in_tables_of_their_own_are_joined_as_such(tmp_path):
    frame, rate = shop(14)
    (tmp_path / "in").mkdir()
    frame.dropna().to_csv(tmp_path / "in" / "sales.csv", index=False)
    frame[["store", "day"]].assign(predicted=rate).to_csv(tmp_path / "in" / "erp.csv", index=False)
    frame[["store", "day"]].assign(sold_out=frame["units"] > 70).to_csv(tmp_path / "in" / "shelf.csv", index=False)
    data, *_ = init_and_load(tmp_path / "in")
    assert (data.targets, data.compare, data.stockout, data.future) == (["units"], ["predicted"], "sold_out", [])
