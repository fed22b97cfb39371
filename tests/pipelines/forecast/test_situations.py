"""Days on which anyone can see the right forecast. One cheap member is enough, as all members share the mechanisms."""

import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.outputs.predictor import Predictor
from tests.panels import config_for

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
WEEKDAYS = np.array([0.8, 0.9, 1.0, 1.0, 1.1, 1.4, 1.2])
DAYS = pd.date_range(end="2025-06-08", periods=260)
YEARS = pd.date_range("2021-06-01", "2025-04-24")


def usual(times, count=8):
    return np.linspace(40, 400, count)[:, None] * WEEKDAYS[times.day_of_week]


def noisy(mean, spread=0.04):
    return mean * np.random.default_rng(5).lognormal(0, spread, mean.shape)


def long(values, times, **columns):
    frame = pd.DataFrame(
        {"store": np.arange(len(values)).repeat(len(times)), "day": times.append([times] * (len(values) - 1))}
    )
    return frame.assign(
        y=values.ravel(), **{key: np.broadcast_to(each, values.shape).ravel() for key, each in columns.items()}
    )


def forecast(frame, horizon, **keys):
    keys = {"models": ["smoothing"], "id": "store", "time": "day", "targets": "y"} | keys
    return nightcast.forecast(frame, horizon=horizon, **keys)


def ahead(values, times, horizon=14, column="forecast", keys=None, **known):
    """The last `horizon` values, forecast from those before: series × step."""
    hidden = np.where(np.arange(len(times)) < len(times) - horizon, values, np.nan)
    table = forecast(long(hidden, times, **known), horizon, future=list(known), **keys or {})
    return table.pivot(index="store", columns="step", values=column).to_numpy()


@pytest.mark.parametrize(("days_ago", "factor"), [(1, 30), (5, 8), (3, 0.01)])
def test_a_mistyped_value_is_not_repeated_and_is_counted(days_ago, factor):
    values = noisy(usual(DAYS))
    values[2, -14 - days_ago] *= factor
    np.testing.assert_allclose(ahead(values, DAYS, keys={"models": ["seasonal_naive"]}), usual(DAYS)[:, -14:], rtol=0.2)
    challenger = fit_frame(long(values[:, :-14], DAYS[:-14]), config_for())
    setup = challenger.setup
    series = Predictor(challenger.forecaster, setup.config, setup.survey).make(setup.sample)[0]["series"].to_pandas()
    assert series.query("spikes > 0")[["store", "spikes"]].to_numpy().tolist() == [[2, 1]]


def test_a_lasting_shift_and_a_peak_that_recurs_are_kept():
    mean = usual(DAYS)
    mean[0, -30:] *= 6
    mean[1, DAYS.day_of_week == 2] *= 9
    np.testing.assert_allclose(ahead(noisy(mean), DAYS, keys={"models": ["seasonal_naive"]}), mean[:, -14:], rtol=0.2)


@pytest.mark.parametrize(("days_ago", "factor"), [(9, 2), (25, 0.5)])
def test_members_that_never_saw_a_shift_follow_one_but_not_one_that_is_over(days_ago, factor):
    frame = long(noisy(usual(DAYS)), DAYS)
    forecaster = fit_frame(frame, config_for(models=["trees"], steps=10)).forecaster
    since = frame["day"] > DAYS[-1 - days_ago]
    shifted = since & ((frame["store"] == 0) | ((frame["store"] == 1) & (frame["day"] < DAYS[-3])))
    before, after = (
        predict_frame(forecaster, each).groupby("store")["forecast"].mean()
        for each in (frame, frame.assign(y=frame["y"] * np.where(shifted, factor, 1)))
    )
    assert (after / before)[[0, 2]].tolist() == pytest.approx([factor, 1], rel=0.05)
    assert abs(np.log(after[1] / before[1])) < 0.8 * abs(np.log(factor))


@pytest.mark.parametrize("flag", [np.array([0, 1]), np.array(["shut", None]), np.array([0, 57.0])], ids=str)
def test_a_closure_is_zero_and_does_not_lower_the_days_after_it(flag):
    is_open = np.random.default_rng(0).random((8, len(DAYS))) > 0.03
    is_open[:2, -75:-14], is_open[:, -4] = False, False
    values, state = noisy(usual(DAYS)) * is_open, flag[is_open * 1]
    state = state * np.random.default_rng(0).random(state.shape) if flag[1] == 57 else state  # a stock level
    for column in ("forecast", "mean"):
        made = ahead(values, DAYS, column=column, state=state)
        np.testing.assert_allclose(made, (usual(DAYS) * is_open)[:, -14:], rtol=0.15)


def test_a_promotion_multiplies_by_as_much_as_each_series_has_shown():
    on = np.random.default_rng(0).random((8, len(DAYS))) < 0.15
    on[:, -24:-14], on[:, -3] = True, True
    mean = usual(DAYS) * np.where(on, np.array([1, 1.5, 2, 2, 2, 2, 2, 3])[:, None], 1)
    np.testing.assert_allclose(ahead(noisy(mean), DAYS, markdown=np.where(on, 20.0, np.nan)), mean[:, -14:], rtol=0.15)


def test_each_series_gets_its_own_countrys_moving_holidays_and_the_days_before():
    easters = pd.to_datetime(["2022-04-17", "2023-04-09", "2024-03-31", "2025-04-20"])
    days = {offset: YEARS.isin(easters + pd.Timedelta(days=offset)) for offset in (-3, -2, 1)}
    german = np.arange(8)[:, None] < 5
    mean = usual(YEARS) * np.where(german, 1 + 0.6 * days[-3] - 0.7 * (days[-2] | days[1]), 1)
    frame = long(noisy(mean), YEARS, country=np.where(german, "DE-BY", "JP"))
    made = forecast(frame[frame["day"] <= YEARS[-15]], 14, static="country", holidays={"column": "country"})
    np.testing.assert_allclose(made.pivot(index="store", columns="step", values="mean"), mean[:, -14:], rtol=0.15)


def test_a_holiday_place_that_is_unknown_is_refused_or_named():
    frame = long(noisy(usual(DAYS)), DAYS, country="Narnia")
    with pytest.raises(nightcast.InputError, match="Did you mean `DE-BY`"):
        forecast(frame, 7, holidays="DE-BYY")
    with pytest.raises(nightcast.InputError, match=r"data\.static"):
        forecast(frame, 7, holidays={"column": "country"})
    with pytest.raises(nightcast.InputError, match="names no country for any series"):
        forecast(frame, 7, static="country", holidays={"column": "country"})
    frame.loc[frame["store"] > 0, "country"] = "DE"
    with pytest.warns(UserWarning, match="names no country for store=0"):
        forecast(frame, 7, static="country", holidays={"column": "country"})


def test_a_months_last_day_and_a_yearly_sale_keep_their_dates():
    times = pd.date_range("2021-01-01", "2024-08-04")
    mean = usual(times) * (1 + 0.5 * times.is_month_end) * (1 + ((times.month == 7) & (times.day // 5 == 5)))
    np.testing.assert_allclose(ahead(noisy(mean), times), mean[:, -14:], rtol=0.15)


def test_a_payday_on_the_last_working_day_moves_with_the_weekend():
    times = pd.date_range("2022-01-01", "2024-09-04")  # the 31st of August is a Saturday
    mean = usual(times) * (1 + times.isin(pd.date_range("2022", "2025", freq="BME")))
    np.testing.assert_allclose(ahead(noisy(mean), times), mean[:, -14:], rtol=0.15)


def test_a_date_that_fell_on_closed_weekends_or_had_one_outage_is_not_closed_for_good():
    times = pd.date_range("2022-01-01", "2024-01-20")
    mean = usual(times) * (times.day_of_week < 5) * (times != "2023-01-16")
    np.testing.assert_allclose(ahead(noisy(mean), times), mean[:, -14:], rtol=0.2, atol=3)


def test_noise_that_all_series_share_is_not_taken_for_an_effect():
    values = noisy(usual(YEARS)) * np.random.default_rng(1).lognormal(0, 0.15, len(YEARS))
    assert not fit_frame(long(values, YEARS), config_for(holidays="FR")).forecaster.effects


def test_the_first_leap_february_gets_its_extra_day():
    times = pd.date_range("2021-01-31", "2024-03-31", freq="ME")
    mean = np.linspace(10, 90, 8)[:, None] * times.days_in_month.to_numpy()
    np.testing.assert_allclose(ahead(noisy(mean, 0.003), times, 3), mean[:, -3:], rtol=0.012)


@pytest.mark.parametrize("end", ["2024-11-04 12:00", "2024-11-07 23:00", "2024-03-11 12:00"])
def test_the_evening_peak_follows_the_local_clock(end):
    times = pd.date_range(end=end, periods=900, freq="h", tz="America/Chicago")
    mean = np.full((3, 1), 50) * (1 + (times.hour == 18))
    np.testing.assert_allclose(ahead(noisy(mean, 0.01), times, 60), mean[:, -60:], rtol=0.1)


def test_hours_without_rows_get_no_demand_but_rows_lost_at_random_do_not_close_an_hour():
    times = pd.date_range("2024-04-01", "2024-05-12 23:00", freq="h")
    frame = long(noisy(np.full((3, len(times)), 30.0)), times)
    is_open = frame["day"].dt.hour.between(10, 19) & (frame["day"].dt.day_of_week != 0) | (frame["store"] > 0)
    lost = (frame["store"] == 1) & (np.random.default_rng(0).random(len(frame)) < 0.3)
    made = forecast(frame[is_open & ~lost], 72)
    shut = (made["store"] == 0) & ~(made["day"].dt.hour.between(10, 19) & (made["day"].dt.day_of_week != 0))
    assert (made.loc[shut, ["q90", "mean"]] == 0).all(axis=None)
    assert made.loc[~shut, "forecast"].between(25, 35).all()


@pytest.mark.parametrize("model", ["trees", "linear", "theta"])
def test_the_means_of_sparse_demand_add_up(model):
    random = np.random.default_rng(0)
    rate, size = random.uniform(0.03, 0.3, (60, 1)), random.geometric(0.3, (60, len(DAYS)))
    keys = {"models": [model], "settings": {} if model == "theta" else {model: {"steps": 40}}}
    made = ahead((random.random(size.shape) < rate) * size, DAYS, column="mean", keys=keys)
    assert made.sum() == pytest.approx(14 * rate.sum() / 0.3, rel=0.12)


def test_bounds_hold_for_every_column_and_must_name_a_target():
    frame = long(np.random.default_rng(0).normal(0.9, 0.2, (4, len(DAYS))).clip(0.6, 1), DAYS)
    values = forecast(frame, 7, bounds={"y": [0.6, 1]}, quantiles=[0.01, 0.99])[["q1", "mean", "q99"]]
    assert (values.min(axis=None), values.max(axis=None)) == (0.6, 1)
    with pytest.raises(nightcast.InputError, match="Did you mean `y`"):
        forecast(frame, 7, bounds={"x": [0, None]})


def test_new_and_returning_series_are_forecast_from_their_kind_with_wide_intervals():
    large = np.arange(16)[:, None] % 2 == 1
    mean = np.where(large, 900, 20) * WEEKDAYS[DAYS.day_of_week]
    mean[2] *= 3
    values = noisy(mean)
    values[:2], values[2, 100:], values[3, :-8], values[:, -7:] = np.nan, np.nan, np.nan, np.nan
    frame = long(values, DAYS, price=1.0, size=np.where(large, "large", "small"))
    with pytest.warns(UserWarning) as caught:
        made = forecast(frame, 7, future="price", static="size").sort_values(["store", "step"])
    said = " ".join(str(each.message) for each in caught)
    assert "2 of 16 forecasts were made from similar series: new" in said
    assert "was made from similar series: back after a long silence. For example: store=2 (y)." in said
    assert made.groupby("store")["model"].first().tolist()[:5] == ["peers"] * 4 + ["smoothing"]
    np.testing.assert_allclose(made["forecast"].to_numpy().reshape(16, 7), mean[:, -7:], rtol=0.15)
    width = ((made["q90"] - made["q10"]) / made["forecast"]).groupby(made["store"]).mean()
    assert width[:4].min() > 1.3 * width[4:].median()


def test_python_warns_of_what_was_skipped_and_repaired():
    frame = long(noisy(usual(DAYS)), DAYS)
    with pytest.warns(UserWarning) as caught:
        forecast(pd.concat([frame[(frame["store"] > 0) | (frame["day"] < DAYS[50])], frame[-1:]]), 7)
    said = " ".join(str(each.message) for each in caught)
    assert "was skipped: no recent observation. For example: store=0 (y)." in said
    assert "equal rows collapsed (1)" in said
    assert {each.filename for each in caught} == {__file__}


def test_a_price_that_is_missing_from_the_plan_is_no_closure():
    price = np.where(np.random.default_rng(1).random((8, len(DAYS))) < 0.15, np.nan, 2.0)
    price[0] = 2.0
    values = noisy(usual(DAYS)) * ~np.isnan(price)
    price[0, -14:] = np.nan
    made = ahead(values, DAYS, price=price)
    np.testing.assert_allclose(made[0], values[0, -14:], rtol=0.25)
    assert not made[1:][np.isnan(price[1:, -14:])].any()
