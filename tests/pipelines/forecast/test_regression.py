"""The member that forecasts totals, and the say that those have over their parts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast.models.registry import DEFAULTS
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.learning.challenger import select
from nightcast.pipelines.forecast.learning.setup import set_up_training
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for, stores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ALONE = {"models": ["regression"], "adjustments": {"effects": False, "masks": False, "shifts": False, "cycles": False}}


def forecast_of(frame, **keys):
    return predict_frame(fit_frame(frame, config_for(**ALONE, **keys)).forecaster, frame)


def split(frame):
    """With the last week hidden, and that week's values."""
    is_ahead = frame["day"] > END - pd.Timedelta(days=7)
    return frame.assign(y=frame["y"].mask(is_ahead)), frame.loc[is_ahead, "y"].to_numpy()


def test_it_learns_the_week_the_month_and_a_state_but_no_amount():
    frame = stores(3, days=420, noise=0.2)
    frame["promo"] = np.random.default_rng(1).random(len(frame)) < 0.3
    frame["price"] = np.linspace(5, 6, len(frame))
    frame["y"] += 3 * frame["promo"] + 2 * np.cos(2 * np.pi * (frame["day"].dt.day - 7) / 30.4)
    known, actual = split(frame)
    forecaster = fit_frame(known, config_for(**ALONE, data={"future": ["promo", "price"]})).forecaster
    forecast = predict_frame(forecaster, known)
    assert np.abs(forecast.sort_values(["store", "day"])["mean"] - actual).mean() < 0.3
    dearer = known.assign(price=known["price"].where(known["y"].notna(), 9))
    pd.testing.assert_series_equal(predict_frame(forecaster, dearer)["mean"], forecast["mean"])


def test_it_learns_a_rare_event_among_more_than_the_schema_keeps():
    frame = stores(2, days=420, noise=0.2)
    age = (END - frame["day"]).dt.days
    frame["event"] = ("common " + (age % 60).astype(str)).where(age.between(20, 300) & (age % 2 == 0))
    frame["event"] = frame["event"].mask(age.isin([3, 367]), "rare")
    frame["y"] += 2 * age.isin([3, 367])
    known, actual = split(frame)
    forecast = forecast_of(known, data={"future": ["event"]}).sort_values(["store", "day"])
    assert np.abs(forecast["mean"] - actual)[forecast["step"] == 4].max() < 1.4


def test_it_learns_the_rush_before_an_event():
    frame = stores(2, days=420, noise=0.2)
    age = (END - frame["day"]).dt.days
    feasts = np.array([2, 75, 181, 250, 367])
    frame["event"] = np.where(age.isin(feasts), "feast", None)
    frame["y"] += 3 * age.isin(feasts + 1) - 2 * age.isin(feasts)
    known, actual = split(frame)
    forecast = forecast_of(known, data={"future": ["event"]}).sort_values(["store", "day"])
    assert np.abs(forecast["mean"] - actual).max() < 1


def test_a_peak_that_was_seen_in_one_year_only_is_expected_again_in_part():
    flat = stores(2, days=420, noise=0.3)
    age = (END - flat["day"]).dt.days
    peaked = flat.assign(y=flat["y"] + 3 * np.exp(-(((age - (364 - 28)) / 12) ** 2)))
    without, with_peak = (forecast_of(frame, horizon=28).query("step == 28")["mean"] for frame in (flat, peaked))
    assert (with_peak - without).between(0.5, 2.5).all()


def test_it_follows_a_random_walk_and_averages_noise():
    frame = stores(2, days=300, noise=1)
    walk = np.random.default_rng(2).normal(0, 5, 300).cumsum()
    frame.loc[frame["store"] == "s1", "y"] = 1000 + walk
    first = forecast_of(frame).query("step == 1").sort_values("store")["mean"].to_numpy()
    assert first == pytest.approx([10, 1000 + walk[-1]], abs=2.5)
    assert first[0] == pytest.approx(10, abs=0.6)


def test_a_series_has_the_same_forecast_beside_longer_gappy_and_constant_ones():
    frame = stores(4, days=200).query("store != 's1' or day > '2024-01-01'")
    frame.loc[frame["store"] == "s2", "y"] = 1e9
    frame.loc[(frame["store"] == "s3") & (frame["day"].dt.day % 5 == 0), "y"] = np.nan
    forecaster = fit_frame(frame, config_for(**ALONE)).forecaster
    together = predict_frame(forecaster, frame).set_index("store")["mean"]
    np.testing.assert_allclose(predict_frame(forecaster, frame.query("store == 's1'"))["mean"], together["s1"])
    assert together["s2"].tolist() == [1e9] * 7
    np.testing.assert_allclose(together["s3"], together["s0"] + 30, atol=1)


def test_a_total_gives_its_sparse_parts_a_pattern_that_none_of_them_shows(tmp_path):
    days = pd.date_range(end=END + pd.Timedelta(days=7), periods=200)
    rate = 0.1 * (1 + 0.4 * np.cos(2 * np.pi * (days.day.to_numpy() - 17) / 30.4))
    frame = pd.MultiIndex.from_product([[f"s{n}" for n in range(1500)], days], names=["store", "day"]).to_frame(False)
    frame["y"] = np.random.default_rng(0).poisson(np.tile(rate, 1500))
    frame = frame[frame["day"] <= END]
    keys = ALONE | {"models": ["smoothing", "regression"], "totals": [[]]}
    forecaster = fit_frame(frame, config_for(**keys)).forecaster
    sums = replace(forecaster.sums, weights={"regression": 1.0})
    replace(forecaster, weights={"smoothing": 1.0}, mean_weights={"smoothing": 1.0}, sums=sums).save(tmp_path)
    stored = TrainedForecaster.load(tmp_path)

    def worst_miss(forecaster):
        return np.abs(predict_frame(forecaster, frame, "totals")["mean"] / (1500 * rate[-7:]) - 1).max()

    assert worst_miss(stored) < 0.12
    assert worst_miss(replace(stored, sums=replace(sums, goes_by_variance=True))) > 0.15


def slow_movers_with_a_payday():
    """Only the sum of many shows the month's pattern. In the sum of a few, it would be noise to learn."""
    days = pd.date_range(end=END, periods=200)
    rate = 0.5 * (1 + 0.15 * np.cos(2 * np.pi * days.day.to_numpy() / 30.4))
    frame = pd.MultiIndex.from_product([range(400), days], names=["store", "day"]).to_frame(False)
    return frame.assign(y=np.random.default_rng(0).poisson(np.tile(rate, 400)))


def test_the_member_for_a_total_is_chosen_on_all_its_parts_and_not_on_the_sample():
    config = config_for(**ALONE | {"models": ["smoothing", "regression"], "totals": [[]]})
    panel, survey = ingest_frame(slow_movers_with_a_payday(), config.scope)
    setup = set_up_training(config, survey, panel.take(np.arange(10)))
    blocks = [panel.take(series) for series in np.array_split(np.arange(len(panel)), 3)]

    def weight(at_each_block):
        return select(setup, {}, at_each_block).forecaster.sums.weights.get("regression", 0)

    assert weight(lambda work: list(map(work, blocks))) == weight(panel.at_each_block) > 0.8
    assert weight(setup.sample.at_each_block) < 0.5


def test_many_small_totals_do_not_choose_the_member_for_the_large_one():
    frame = slow_movers_with_a_payday()
    frame["pair"] = frame["store"] // 2
    keys = ALONE | {"models": ["smoothing", "regression"], "totals": [[], ["pair"]], "data": {"static": ["pair"]}}
    assert fit_frame(frame, config_for(**keys)).forecaster.sums.weights["regression"] > 0.8


def test_with_the_default_models_it_competes_for_totals_alone():
    frame = stores(6, days=200)
    frame["y"] += 3 * np.cos(2 * np.pi * frame["day"].dt.day / 30.4)
    keys = ALONE | {"models": list(DEFAULTS), "totals": [[]]}
    forecaster = fit_frame(frame, config_for(**keys, steps=2)).forecaster
    assert "regression" in forecaster.sums.weights
    assert "regression" not in forecaster.voters
