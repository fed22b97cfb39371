"""Calendar periods: what has happened so far, plus the forecast."""

import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from tests.panels import END, WEEK, night_of, stores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KEYS = {"id": "store", "time": "day", "targets": "y", "models": ["theta"], "table": "periods"}
WEDNESDAY = END + pd.Timedelta(days=10)  # 20 March


def test_a_period_is_its_actuals_plus_its_forecast_and_is_listed_only_if_it_ends_in_the_horizon():
    history = stores(2, end=WEDNESDAY)
    periods = nightcast.forecast(history, horizon=14, periods=["M", "W", "Q"], **KEYS).query("store == 's1'")
    steps = nightcast.forecast(history, horizon=14, **KEYS | {"table": "forecast"}).query("store == 's1'")
    own = history.query("store == 's1'")
    expected = [("W", "2024-03-18", "2024-03-24"), ("W", "2024-03-25", "2024-03-31")]
    expected += [("M", "2024-03-01", "2024-03-31"), ("Q", "2024-01-01", "2024-03-31")]
    for row, (kind, first, last) in zip(periods.itertuples(), expected, strict=True):
        actual = own.loc[own["day"].between(first, last), "y"].sum()
        ahead = steps.loc[steps["day"].between(first, last), "mean"].sum()
        assert (row.period, row.day) == (kind, pd.Timestamp(first))
        assert (row.actual, row.mean) == pytest.approx((actual, actual + ahead))
        assert actual < row.q10 < row.forecast < row.q90


def test_the_interval_of_a_week_is_that_of_its_noise():
    weeks = nightcast.forecast(stores(30, days=300, noise=1), horizon=7, periods=["W"], **KEYS)
    assert (weeks["q90"] - weeks["q10"]).mean() == pytest.approx(2.563 * np.sqrt(7), rel=0.3)


def test_a_day_that_is_missing_is_estimated_and_is_no_part_of_the_actuals():
    history = stores(2, end=WEDNESDAY, noise=0)
    history = history[(history["store"] != "s0") | (history["day"] != "2024-03-19")]
    week = nightcast.forecast(history, horizon=4, periods=["W"], **KEYS).set_index("store").loc["s0"]
    assert week["actual"] == pytest.approx(20 + WEEK[0] + WEEK[2])
    assert week["mean"] == pytest.approx(70 + WEEK.sum(), rel=0.01)


@pytest.mark.parametrize(("table", "series"), [("periods", 8), ("period_totals", 8), ("periods", 1), ("periods", 2)])
def test_a_half_loaded_last_day_is_estimated_and_is_no_part_of_the_actuals(table, series):
    whole = stores(series, end=WEDNESDAY)
    half = whole.assign(y=whole["y"].mask(whole["day"] == WEDNESDAY, 0.1 * whole["y"]))
    keys = KEYS | {"horizon": 4, "periods": ["W"], "totals": [[]], "table": table}
    weeks = nightcast.forecast(half, **keys)
    np.testing.assert_allclose(weeks["mean"], nightcast.forecast(whole, **keys)["mean"], rtol=0.02)
    assert weeks["actual"].sum() == pytest.approx(whole.query("'2024-03-18' <= day <= '2024-03-19'")["y"].sum())


def test_a_missing_day_of_sparse_sales_is_not_estimated_at_zero():
    history = stores(1, end=WEDNESDAY).assign(y=lambda rows: 8.0 * (rows["day"] == "2024-03-05"))
    keys = KEYS | {"horizon": 4, "periods": ["W"], "models": ["seasonal_naive"], "adjustments": {"masks": False}}
    whole, gappy = (nightcast.forecast(rows, **keys) for rows in (history, history[history["day"] != "2024-03-19"]))
    assert gappy["mean"].item() - whole["mean"].item() == pytest.approx(8 / 4, abs=0.2)


def test_a_missing_month_of_a_first_year_is_not_estimated_at_zero():
    history = pd.DataFrame({"store": "a", "day": pd.date_range("2020-01-01", periods=11, freq="MS"), "y": 100.0})
    quarter = nightcast.forecast(history.drop(9), horizon=1, periods=["Q"], **KEYS)
    assert (quarter["actual"].item(), quarter["mean"].item()) == pytest.approx((100, 300))


def test_each_series_has_the_periods_of_its_own_origin():
    history = pd.concat([stores(1, end=WEDNESDAY), stores(1, end=END).assign(store="earlier")])
    weeks = nightcast.forecast(history, horizon=7, periods=["W"], origin="per_series", **KEYS).set_index("store")
    assert weeks["day"].dt.day.to_dict() == {"s0": 18, "earlier": 11}
    assert weeks.loc["earlier", "actual"] == 0


def test_a_day_on_which_the_clocks_change_counts_with_its_own_hours():
    hours = pd.date_range(end="2024-03-29 23:00", periods=24 * 40, freq="h", tz="Europe/Berlin")
    history = pd.DataFrame({"store": "a", "day": hours, "y": 1.0})
    (week,) = nightcast.forecast(history, horizon=48, periods=["W"], **KEYS).itertuples()
    assert week.day == pd.Timestamp("2024-03-25", tz="Europe/Berlin")
    assert (week.actual, week.mean) == pytest.approx((120, 167))


@pytest.mark.parametrize(("frequency", "kind"), [("W-MON", "M"), ("MS", "M"), ("MS", "W")])
def test_a_period_that_is_not_made_of_whole_steps_is_refused(frequency, kind):
    history = pd.DataFrame({"store": "a", "day": pd.date_range("2015-01-01", periods=60, freq=frequency), "y": 1.0})
    with pytest.raises(InputError, match="not made of several whole steps"):
        nightcast.forecast(history, horizon=4, periods=[kind], **KEYS)


def test_a_night_publishes_periods_whose_totals_add_up(ray_cluster, tmp_path):
    history = stores(end=WEDNESDAY).assign(region=lambda frame: np.where(frame["store"] < "s2", "north", "south"))
    keys = {"data": {"static": ["region"]}, "totals": [["region"]], "periods": ["W", "M"], "horizon": 14}
    assert night_of(tmp_path, history, models=["theta"], **keys).run.faults == []
    periods, totals = (nightcast.read_latest(tmp_path / "forecasts", name) for name in ("periods", "period_totals"))
    index = ["region", "period", "day"]
    summed = periods.merge(history[["store", "region"]].drop_duplicates()).groupby(index)[["actual", "mean"]].sum()
    pd.testing.assert_frame_equal(totals.set_index(index)[["actual", "mean"]].sort_index(), summed)
