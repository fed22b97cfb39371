"""Large orders that keep coming are in the mean, though not in the median. A mistyped value is in neither."""

import numpy as np
import pandas as pd
import pytest

from tests.pipelines.forecast.test_situations import forecast, long, noisy

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range(end="2025-06-08", periods=400)
ORDERS = [17, 96, 142, 253, 305]  # at no fixed lag


def sales(count=4):
    return noisy(np.full((count, len(DAYS)), 100.0), 0.1)


def by_store(values, **keys):
    return forecast(long(values, DAYS), 14, **keys).groupby("store")[["forecast", "mean"]].mean()


def test_a_series_own_orders_are_in_its_mean_and_mistyped_values_are_in_none():
    values = sales()
    values[:2, ORDERS] += [3000, 1500, 4000, 2500, 1000]
    values[1:3, 380] *= 1000
    values[3, [60, 390]] *= 100
    made = by_store(values)
    np.testing.assert_allclose(made["forecast"], 100, rtol=0.06)
    np.testing.assert_allclose(made["mean"], [130, 130, 100, 100], rtol=0.06)


def test_orders_too_rare_to_repeat_in_each_series_are_told_by_the_panel():
    values = sales(60)
    values[1:] += 6000 * (np.random.default_rng(0).random((59, len(DAYS))) < 0.003)
    expected = values[1:].mean()
    values[0, 390] *= 1000
    means = by_store(values)["mean"]
    assert means[1:].mean() == pytest.approx(expected, rel=0.03)
    assert means[0] == pytest.approx(100, rel=0.06)


def test_bad_loads_of_the_whole_panel_are_no_orders():
    values = sales(12)
    values[:, [60, 300]] *= 100
    np.testing.assert_allclose(by_store(values)["mean"], 100, rtol=0.06)


def test_no_orders_are_expected_on_a_closed_day_or_of_an_item_that_has_ended():
    values = sales(2)
    values[:, ORDERS] += 2400
    values[0, DAYS.day_of_week == 6] = 0
    values[1, -30:] = 0
    made = forecast(long(values, DAYS), 14)
    is_idle = (made["store"] == 1) | (made["day"].dt.day_of_week == 6)
    assert made.loc[is_idle, "mean"].max() < 5
    assert made.loc[~is_idle, "mean"].mean() == pytest.approx(values[0][values[0] > 0].mean(), rel=0.06)


def test_reconciliation_keeps_the_orders_in_a_total():
    values = sales()
    values[:, ORDERS] += 2400
    totals = forecast(long(values, DAYS), 14, totals=[[]], table="totals")
    assert totals["mean"].mean() == pytest.approx(520, rel=0.04)


@pytest.mark.parametrize("model", ["linear", "smoothing"])
def test_orders_too_frequent_to_be_masked_are_in_the_mean_once(model):
    values = sales(20)
    values += 600 * (np.random.default_rng(0).random(values.shape) < 0.05)
    settings = {"linear": {"steps": 150}} if model == "linear" else {}
    assert by_store(values, models=[model], settings=settings)["mean"].mean() == pytest.approx(values.mean(), rel=0.07)


def test_days_in_the_wrong_unit_are_one_fault_though_closed_hours_divide_them():
    times = pd.date_range(end="2025-06-08 23:00", periods=24 * 42, freq="h")
    values = noisy(np.full((3, len(times)), 100.0)) * ((times.hour >= 9) & (times.hour < 17))
    values[0, -24 * 12 : -24 * 8] *= 100
    made = forecast(long(values, times), 24)
    assert made["mean"].max() == pytest.approx(100, rel=0.1)
