"""The width of intervals: by kind of series, of sums, and in spite of a few wild series or a change of unit."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

from nightcast.pipelines.forecast.forecaster.dependence import Dependence, Lines
from nightcast.pipelines.forecast.forecaster.prediction import stretch
from nightcast.pipelines.forecast.forecaster.trained import FORECASTER, TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.importance import restrained_scale, restraint
from nightcast.pipelines.forecast.inputs.metrics import error_scale
from nightcast.pipelines.forecast.learning.calibration import calibrate
from nightcast.pipelines.forecast.learning.sums import learn_sums
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for, stores

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NORMAL = np.array([-1.2816, 0, 1.2816])
CONFIG = config_for(models=["smoothing"], cumulative=[7])


def frame_of(values):
    days = pd.date_range(end=END, periods=values.shape[1])
    return pd.DataFrame(values, columns=days.rename("day")).rename_axis("store").stack().rename("y").reset_index()


def widths(forecast):
    return (forecast["q90"] - forecast["q10"]).groupby(forecast["store"]).mean()


def variance_of_a_week(backtest):
    """What is learnt for a sum of noise, over the variance that it would have if its errors were independent."""
    dependence = learn_sums(backtest, [], CONFIG, {}).dependence
    noise = Lines(
        np.zeros((1, 7, 4)),
        np.ones((1, 7)),
        is_whole=np.zeros(1, bool),
        persistence=np.zeros(1),
        system=np.zeros((1, 7)),
    )
    return dependence.makeup(noise).variances(noise.deviation, slice(0, 7)).sum() / 7


@pytest.fixture(scope="module")
def backtest():
    """Of 100 series from 8 origins, with forecasts of 1000 whose intervals suit errors of deviation 1."""
    found = fit_frame(stores(100), CONFIG).backtest
    points = len(found.actual)
    forecasts = {FORECASTER: np.full((points, 1), 1000.0) + np.append(NORMAL, 0)}
    actual = np.random.default_rng(0).normal(1000, 1, points)
    return replace(found, forecasts=forecasts, actual=actual, scale=np.ones(points))


def test_only_a_series_far_beyond_most_others_is_restrained():
    sizes = np.array([1, 1, 2, 2, 2, 2, 3, 3, 0, 1200])
    assert restraint(sizes, np.arange(10) // 2).tolist() == [1] * 8 + [0.01] * 2
    assert restraint(np.array([0, 0, 0, 0, 0.8]), np.arange(5)).tolist() == [1] * 5


def test_a_series_that_wakes_in_the_held_out_stretch_is_validated_on_a_larger_scale():
    values = np.random.default_rng(0).normal(100, 1, (8, 120))
    values[0, :110] /= 10_000
    panel, _ = ingest_frame(frame_of(values), CONFIG.scope)
    growth = restrained_scale(panel, 14, 7) / error_scale(panel.rewind(14, 0), 7)
    is_waking = np.array(panel.ids["store"]) == 0
    assert growth[is_waking] > 1000
    assert (growth[~is_waking] == 1).all()


def test_calibration_widens_each_step_by_what_its_errors_call_for(backtest):
    actual = np.random.default_rng(0).normal(1000, 0.4 * backtest.step)
    forecast = backtest.forecasts[FORECASTER][:, :-1]
    calibration = calibrate(replace(backtest, actual=actual), forecast)
    np.testing.assert_allclose(calibration.factors[0, 2:, 0], (0.4 * np.arange(3, 8)) ** (8 / 9), rtol=0.12)
    lower, _, upper = stretch(forecast, calibration.factors_for(forecast, backtest.step, backtest.schema)).T
    assert np.mean((lower <= actual) & (actual <= upper)) == pytest.approx(0.8, abs=0.03)


@pytest.mark.parametrize(("noisy_series", "least", "most"), [(50, 1.5, 2.1), (1, 0.5, 0.9)])
def test_a_kind_of_series_has_its_own_factor_if_it_has_enough_series(backtest, noisy_series, least, most):
    is_noisy = backtest.series < noisy_series
    median = np.where(is_noisy, 1.4, 1000)
    forecast = median[:, None] + NORMAL
    actual = np.random.default_rng(0).normal(median, np.where(is_noisy, 2, 0.5))
    signed = replace(backtest, actual=actual, floor=np.full(len(actual), -np.inf))
    factors = calibrate(signed, forecast).factors_for(forecast, backtest.step, backtest.schema)[:, 0]
    assert factors[~is_noisy].mean() == pytest.approx(0.55, abs=0.08)
    assert least < factors[is_noisy].mean() < most


def test_series_that_wake_from_near_zero_leave_the_others_intervals_alone():
    random = np.random.default_rng(0)
    values = random.normal(200, 10, (30, 300))
    for row, start in enumerate([268, 275, 282, 289]):
        values[row, :start] = random.random(start) < 0.02

    def steady_widths(frame):
        forecaster = fit_frame(frame, CONFIG).forecaster
        return [widths(predict_frame(forecaster, frame, table)).tail(26).mean() for table in ("forecast", "cumulative")]

    assert steady_widths(frame_of(values)) == pytest.approx(steady_widths(frame_of(values[4:])), rel=0.12)


@pytest.mark.parametrize("factor", [1000, 1 / 12])
def test_a_change_of_unit_in_the_backtest_widens_neither_steps_nor_sums(backtest, factor):
    has_changed = (backtest.step > backtest.offset - 7) & (backtest.offset > 7)
    changed = replace(backtest, actual=backtest.actual * np.where(has_changed, factor, 1))
    assert calibrate(changed, changed.forecasts[FORECASTER][:, :-1]).factors.max() < 1.2
    assert variance_of_a_week(changed) < 1.5


def test_what_one_origin_shows_is_trusted_less_than_what_many_do(backtest):
    lasting = np.random.default_rng(0).normal(1000, 1, (backtest.offset.max() + 1, 100))
    many = replace(backtest, actual=lasting[backtest.offset, backtest.series])
    oldest = backtest.offset == backtest.offset.max()
    arrays = {name: each[oldest] for name, each in vars(many).items() if isinstance(each, np.ndarray)}
    one = replace(many, **arrays, forecasts={FORECASTER: many.forecasts[FORECASTER][oldest]})
    assert 3 < variance_of_a_week(one) < 4.5 < 5.5 < variance_of_a_week(many) <= 7


@pytest.mark.parametrize("factor", [1000, 1 / 1000])
def test_a_history_that_changed_its_unit_weeks_ago_has_intervals_of_the_right_width(factor):
    values = np.random.default_rng(0).normal(200, 10, (12, 300))
    values[:, -60:] *= factor
    forecast = predict_frame(fit_frame(frame_of(values), CONFIG).forecaster, frame_of(values))
    assert widths(forecast).mean() / factor == pytest.approx(10 * np.ptp(NORMAL), rel=0.15)


def test_the_spread_of_sums_suits_the_series_that_matter(backtest):
    by_volume = replace(backtest, schema=replace(backtest.schema, importance="volume"))
    actual = np.random.default_rng(0).normal(1000, np.where(by_volume.importance.weight > 1, 2.5, 0.7))

    weighed, alike = (variance_of_a_week(replace(each, actual=actual)) for each in (by_volume, backtest))
    assert weighed > 1.3 * alike


@pytest.fixture(scope="module")
def slow_movers():
    """Lumpy counts whose rate drifts: the history, the sums of the next 14 days, and the forecaster."""
    random = np.random.default_rng(0)
    rate = random.uniform(0.02, 0.2, (600, 1)) * np.exp(random.normal(0, 0.03, (600, 214)).cumsum(axis=1))
    sales = random.poisson(random.gamma(0.5, 2 * rate))
    frame = frame_of(sales[:, :-14])
    config = config_for(models=["smoothing"], horizon=14, cumulative=[14], quantiles=[0.5, 0.95])
    return frame, sales[:, -14:].sum(axis=1), fit_frame(frame, config).forecaster


def test_the_95_percent_quantile_of_the_slowest_movers_sums_holds(slow_movers):
    frame, followed, forecaster = slow_movers
    sums = predict_frame(forecaster, frame, "cumulative")
    held = followed[sums["store"]] <= sums["q95"]
    assert 0.93 < held.mean() < 0.985
    assert 0.92 < held[sums["mean"] < 1].mean() < 0.99
    assert forecaster.sums.scores["first 14 steps"]["upper_coverage"] == pytest.approx(held.mean(), abs=0.03)


def test_only_sums_of_whole_numbers_have_whole_quantiles(slow_movers):
    frame, _, forecaster = slow_movers
    by_weight = frame.assign(y=frame["y"] * np.where(frame["store"] < 100, 0.37, 1))
    sums = predict_frame(forecaster, by_weight, "cumulative").query("q95 > 0")
    assert (sums["q95"] % 1 == 0).tolist() == (sums["store"] >= 100).tolist()


def test_a_lift_leaves_the_means_and_large_sums_as_they_are():
    mean = np.array([0, 0.2, 1000])[:, None] * np.full(20, 1 / 20)
    values = np.stack([poisson.ppf(0.95, mean), mean], axis=-1)
    lines = Lines(values, np.sqrt(mean), is_whole=np.ones(3, bool), persistence=np.zeros(3), system=mean)
    terms = Dependence().terms(lines, slice(0, 20))
    plain, lifted = (Dependence(lift=lift).values(terms, [0.95]).round(9) for lift in (0, 1))
    assert plain.tolist() == [[0, 0], [1, 0.2], [1052, 1000]]
    assert lifted.tolist() == [[0, 0], [2, 0.2], [1052, 1000]]


def test_kinds_and_dependence_are_stored(slow_movers, tmp_path):
    frame, _, forecaster = slow_movers
    factors = forecaster.calibration.factors * np.arange(1, 5)[:, None, None]
    forecaster = replace(forecaster, calibration=replace(forecaster.calibration, factors=factors))
    forecaster.save(tmp_path)
    loaded = TrainedForecaster.load(tmp_path)
    for table in ("forecast", "cumulative"):
        pd.testing.assert_frame_equal(predict_frame(loaded, frame, table), predict_frame(forecaster, frame, table))
