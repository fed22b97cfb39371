from dataclasses import replace

import numpy as np
import pytest

from nightcast.pipelines.forecast.forecaster.prediction import stretch
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.learning.challenger import Predictors, select
from nightcast.pipelines.forecast.learning.weights import Judge, worthwhile_weights
from nightcast.pipelines.training.budget import Bill
from tests.panels import END, config_for, stores

NORMAL = np.array([-1.2816, 0, 1.2816])


@pytest.fixture(scope="module")
def challenger():
    return fit_frame(stores(100), config_for(models=["theta", "smoothing", "seasonal_naive"]))


def missing_by(backtest, errors):
    return (backtest.actual + errors)[:, None] + [*NORMAL, 0]


def test_independent_good_members_share_the_weight_and_a_bad_one_gets_none(challenger):
    backtest, random = challenger.backtest, np.random.default_rng(0)
    sizes = {"good": 1, "also": 1, "bad": 5}
    forecasts = {name: missing_by(backtest, random.normal(0, size, len(backtest.step))) for name, size in sizes.items()}
    for judge in (Judge.of_quantiles, Judge.of_means):
        weights = judge(replace(backtest, forecasts=forecasts), list(sizes)).weights(list(sizes))
        assert weights == pytest.approx({"good": 0.5, "also": 0.5}, abs=0.15)


def test_a_few_series_with_huge_errors_do_not_choose_the_members(challenger):
    backtest, random = challenger.backtest, np.random.default_rng(0)
    is_wild = backtest.series < 5
    sizes = {"usual": np.where(is_wild, 5000, 1), "odd": np.where(is_wild, 2000, 3)}
    forecasts = {name: missing_by(backtest, random.normal(0, size) * backtest.scale) for name, size in sizes.items()}
    for judge in (Judge.of_quantiles, Judge.of_means):
        assert judge(replace(backtest, forecasts=forecasts), list(sizes)).weights(list(sizes))["usual"] > 0.8


def test_uneven_factors_leave_the_quantiles_in_order():
    assert stretch(np.array([1.0, 2, 3, 4, 5]), np.array([0.25, 4, 1, 4, 0.25])).tolist() == [-1, 2.5, 3, 3.5, 7]


def test_members_that_there_is_no_time_to_run_get_no_weight(challenger):
    assert len(challenger.forecaster.weights) > 1
    hurried = select(challenger.setup, {}, challenger.setup.sample.at_each_block, predictors=Predictors(seconds=0))
    assert len(hurried.forecaster.weights) == 1


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_member_without_a_forecast_for_a_series_leaves_its_weight_to_the_others(challenger):
    frame = stores(2)
    frame = frame[(frame["store"] == "s0") | ((END - frame["day"]).dt.days >= 12)]
    trained = challenger.forecaster

    def forecast_with(weights, **of_theta):
        short_sighted = replace(trained.members["theta"], context_length=10, **of_theta)
        members = trained.members | {"theta": short_sighted}
        forecaster = replace(trained, members=members, weights=weights, mean_weights=weights)
        return predict_frame(forecaster, frame).set_index("store")

    weights = {"theta": 0.5, "smoothing": 0.4, "seasonal_naive": 0.1}
    together = forecast_with(weights)["mean"]
    others = forecast_with({"smoothing": 0.8, "seasonal_naive": 0.2})["mean"]
    np.testing.assert_allclose(together["s1"], others["s1"])
    assert not np.allclose(together["s0"], others["s0"])
    assert set(forecast_with(weights, is_essential=True).loc["s1", "model"]) == {"seasonal_naive"}


def test_the_baseline_is_scored_but_competes_only_if_named():
    forecaster = fit_frame(stores(noise=0), config_for(models=["linear"], steps=1)).forecaster
    assert forecaster.weights == {"linear": 1}
    assert "seasonal_naive" in forecaster.scorecard.models


def bill_for(series, time_budget):
    by_member = {"quick": series * 1e-5, "slow": series * 1e-4}
    return Bill.of(by_member, values_read=120 * series, points_written=7 * series, time_budget=time_budget)


@pytest.mark.parametrize(
    ("series", "noise", "time_budget", "kept"),
    [(100, 0.05, 300, True), (1_000_000, 0.15, 300, False), (1_000_000, 0.15, 7200, True), (1_000_000, 1, 300, True)],
)
def test_a_slow_member_must_add_much_on_a_large_panel_unless_time_abounds(challenger, series, noise, time_budget, kept):
    backtest, random = challenger.backtest, np.random.default_rng(0)
    errors = random.normal(0, 1, len(backtest.step))
    quick, slow = errors + random.normal(0, noise, len(errors)), errors
    forecasts = {"quick": missing_by(backtest, quick), "slow": missing_by(backtest, slow)}
    backtest = replace(backtest, forecasts=forecasts)
    weights, mean_weights = worthwhile_weights(backtest, ["quick", "slow"], bill_for(series, time_budget), np.inf)
    assert ("slow" in weights) == ("slow" in mean_weights) == kept


def test_members_cost_nothing_while_the_night_stays_far_within_its_budget():
    assert bill_for(100_000, 600).surcharge(["quick", "slow"]) == 1
    assert bill_for(100_000, 60).surcharge(["quick", "slow"]) > bill_for(100_000, 60).surcharge(["quick"]) > 1


def test_a_slow_member_that_adds_much_to_the_mean_alone_is_kept_for_the_mean(challenger):
    backtest = challenger.backtest
    errors = np.random.default_rng(0).normal(0, 1, len(backtest.step))
    quick = missing_by(backtest, errors) + np.array([0, 0, 0, 1])
    slow = missing_by(backtest, errors) + np.array([1, 1, 1, 0])
    backtest = replace(backtest, forecasts={"quick": quick, "slow": slow})
    weights = worthwhile_weights(backtest, ["quick", "slow"], bill_for(1_000_000, 300), np.inf)
    assert [max(each, key=each.get) for each in weights] == ["quick", "slow"]


def test_members_are_weighed_within_the_bounds_even_where_those_are_below_zero():
    frame = stores(20).assign(y=lambda f: f["y"] - 500)
    free, bounded = (
        fit_frame(frame, config_for(models=["seasonal_naive", "smoothing"], bounds=bounds)).forecaster.weights
        for bounds in ({}, {"y": [-1000, None]})
    )
    assert free["smoothing"] > 0.8
    assert bounded == pytest.approx(free)
