"""An amount is zero while a shop is closed, and never less. A price or a temperature is neither."""

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from tests.panels import config_for
from tests.pipelines.forecast.test_situations import DAYS, forecast, long

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
HOURS = pd.date_range(end="2025-06-08 23:00", periods=24 * 50, freq="h")
FALL = np.linspace(22.75, 0.5, 90)


def _steady_price(random, length):
    return random.normal(180, 1, length)


def _whole_price(random, length):
    return random.normal(180, 1.5, length).round()


def _volatile_price(random, length):
    return 40 * np.exp(random.normal(0, 0.03, length).cumsum())


def _list_price(random, length):
    return np.where(np.arange(length) < length - 30, 9.99, 10.49)


def _steady_sales(random, length):
    return random.normal(100, 3, length)


def _sales_with_promotions(random, length):
    return random.normal(100, 8, length) * (1 + 0.4 * (np.arange(length) // 7 % 2))


def _sales_with_a_refund(random, length):
    return np.where(np.arange(length) % 1000 == 37, -20, random.poisson(30, length))


def _sparse_sales(random, length):
    return (random.random(length) < 0.2) * random.uniform(1, 9, length)


def _standing_order(random, length):
    return np.full(length, 12.0)


def when_closed(times, makers, **keys):
    """The means at steps with no rows, of a series with a target from each maker, beside one that never closes."""

    def is_open(times):
        return (times.dt.day_of_week < 5) & (times.dt.hour.between(9, 16) | (len(set(times.dt.hour)) == 1))

    random = np.random.default_rng(0)
    values = {name: np.tile(make(random, len(times)), (2, 1)) for name, make in makers.items()}
    frame = long(np.ones((2, len(times))), times).assign(**{name: each.ravel() for name, each in values.items()})
    made = forecast(frame[(frame["store"] == 1) | is_open(frame["day"])], 24, targets=list(makers), **keys)
    closed = made[(made["store"] == 0) & ~is_open(made["day"])]
    return closed.groupby("target")["mean"].mean() / pd.Series(
        {name: each[0, -30:].mean() for name, each in values.items()}
    )


@pytest.mark.parametrize("times", [DAYS, HOURS[:-48]], ids=["days", "hours"])
def test_only_amounts_are_zero_at_steps_that_never_have_a_row(times):
    levels = [_steady_price, _volatile_price, _list_price]
    amounts = [_steady_sales, _sales_with_promotions, _sales_with_a_refund, _sparse_sales, _standing_order]
    makers = {f"y{number}": make for number, make in enumerate(levels + amounts)}
    shares = when_closed(
        times, makers | {"whole": _whole_price, "unit_price": _standing_order, "total_price": _steady_sales}
    )
    assert shares[["y0", "y1", "y2", "whole", "unit_price"]].between(0.7, 1.3).all(), shares
    assert not shares[["y3", "y4", "y5", "y6", "y7", "total_price"]].any(), shares


@pytest.mark.parametrize(("stated", "share"), [(True, 0), (False, 1)])
def test_the_config_can_say_whether_a_target_is_zero_then(stated, share):
    shares = when_closed(DAYS, {"a": _steady_price, "b": _steady_sales}, adjustments={"opening_hours": stated})
    assert shares.tolist() == pytest.approx([share, share], abs=0.1)


def last_of_the_first(others, name="y", **keys):
    """The last step's forecast for a series that has fallen steadily to 0.5."""
    frame = long(np.vstack([FALL, *others]), DAYS[-90:]).rename(columns={"y": name})
    return forecast(frame, 14, targets=name, **keys).query("store == 0 and step == 14")["forecast"].item()


def test_a_series_may_go_below_zero_if_others_have_drifted_there_or_its_name_or_bounds_say_so():
    noise = np.random.default_rng(0).normal(0, 1, (8, 90))
    assert last_of_the_first(FALL + noise + np.array([-4, 3, 3, 5, 5, 8, 8, 9])[:, None]) < -1
    assert last_of_the_first(noise) < -1
    assert last_of_the_first([], "air_temp_c") < -1
    assert last_of_the_first([], bounds={"y": [-50, None]}) < -1


@pytest.mark.parametrize(
    "refunds", [[], [(0, 40)], [(0, 87), (0, 88), (0, 89)], [(each, 9 * each) for each in range(5)]]
)
def test_refunds_do_not_let_the_sales_of_another_store_go_below_zero(refunds):
    sales = np.random.default_rng(0).poisson(40, (5, 90))
    for cell in refunds:
        sales[cell] = -15
    assert last_of_the_first(sales) == 0


def test_a_frost_that_came_after_training_counts_but_not_for_a_series_that_rests_on_zero():
    rain = np.random.default_rng(0).exponential(5, 90) * (np.arange(90) % 3 == 0)
    frame = long(np.vstack([FALL, FALL - 2, FALL - 4, rain]), DAYS[-90:])
    forecaster = fit_frame(frame[frame["day"] < DAYS[-20]], config_for(models=["smoothing"])).forecaster
    least = predict_frame(forecaster, frame).groupby("store")["q10"].min()
    assert not forecaster.schema.signed
    assert least[0] < 0 == least[3]
