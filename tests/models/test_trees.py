"""The trees' features, and their boosting on rows whose distribution is known."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from nightcast.models.trees.boosting import BoostedTrees, Effort, continue_trees, fit_trees
from nightcast.models.trees.features import Examples, TreeWindows, make_rows

WEEK = np.array([10.0, 11, 12, 13, 14, 18, 16])
LEVELS = [0.1, 0.5, 0.9]
SETTINGS = {"leaves": 15, "least_leaf": 20, "feature_share": 1.0}
EFFORT = Effort(rounds=80, learning_rate=0.2, deadline=math.inf, threads=1, seed=0)
FAR_BELOW = -100.0  # a zero that no value comes near


def rows_of(context, horizon=9, known=None):
    """The rows of weekly windows (B×L), with at most one covariate (B×(L+H)), which is a state."""
    count, length = context.shape
    windows = TreeWindows(
        context=context,
        genuine=np.isfinite(context),
        steps=np.tile(np.arange(1, horizon + 1), (count, 1)),
        known=np.empty((count, length + horizon, 0)) if known is None else known[..., None],
        is_state=[] if known is None else [True],
        beside=np.empty((count, 8, 0)),
        unscaled=np.empty((count, horizon, 0)),
    )
    return make_rows(windows, seasons=(7,))


def noisy_weeks(count=3):
    return np.tile(WEEK, 8) + np.random.default_rng(0).normal(size=(count, 56))


def examples(value_of, zero=FAR_BELOW, count=6000, seed=0):
    """Rows of a number, which suits a linear model, and two signs."""
    random = np.random.default_rng(seed)
    features = random.uniform(-1, 1, (count, 3)).astype(np.float32)
    features[:, 1:] = np.sign(features[:, 1:])
    ones = np.ones(count)
    return Examples(features, 1, ones, value_of(features, random), zero * ones, ones, ones)


def fitted(value_of, zero=FAR_BELOW, effort=EFFORT):
    parts = [examples(value_of, zero, seed=seed) for seed in range(3)]
    weights, rounds, _ = fit_trees(*parts, LEVELS, effort, SETTINGS)
    return weights, rounds


def predicted(weights, rows):
    return BoostedTrees(weights).in_units(rows.features, rows.linear, rows.step, rows.zero)


def centre(features):
    return 2 * features[:, 0] + 3 * (features[:, 1] > 0)


def spread(features):
    return np.where(features[:, 2] > 0, 1, 0.25)


def normal(features, random):
    return random.normal(centre(features), spread(features))


@pytest.fixture(scope="module")
def weights():
    return fitted(normal)[0]


@pytest.mark.parametrize("length", [56, 59])
def test_the_base_is_the_mean_of_the_same_weekday_in_the_last_four_weeks(length):
    context = np.random.default_rng(0).normal(size=(2, length))
    context[0, -7] = np.nan
    base = rows_of(context).base
    for step in range(9):
        same_weekday = context[:, -28:][:, step % 7 :: 7]
        np.testing.assert_allclose(base[:, step], np.nanmean(same_weekday, axis=1))


def test_features_do_not_depend_on_the_unit_of_the_series():
    small = rows_of(noisy_weeks())
    large = rows_of(1e6 * noisy_weeks())
    np.testing.assert_allclose(large.features, small.features, atol=1e-4)
    np.testing.assert_allclose(large.unit, 1e6 * small.unit)


def test_a_window_has_the_same_rows_whatever_shares_its_batch():
    together = rows_of(noisy_weeks() * [[1], [50], [0.1]])
    alone = rows_of(noisy_weeks()[:1])
    np.testing.assert_allclose(together.features[:9], alone.features, atol=1e-6)


def test_a_state_brings_what_the_window_showed_under_it():
    flag = np.zeros((1, 65))
    flag[0, [3, 12, 20, 25, 56 + 2]] = 1
    rows = rows_of(noisy_weeks(1) + 20 * flag[:, :56], known=flag)
    under_the_state = rows.features[:, rows.linear - 1] * rows.unit[0]
    assert under_the_state[2] == pytest.approx(20 * 4 / 5, abs=2)  # four cases, shrunk by one
    assert np.abs(np.delete(under_the_state, 2)).max() < 1


def test_the_quantiles_follow_a_centre_and_a_spread_that_vary(weights):
    rows = examples(normal, seed=9)
    truth = centre(rows.features)[:, None] + spread(rows.features)[:, None] * norm.ppf([*LEVELS, 0.5])
    errors = np.abs(predicted(weights, rows) - truth).mean(axis=0)
    assert errors[[1, 3]].max() < 0.08
    assert errors[[0, 2]].max() < 0.25  # one spread for all rows would be off by 0.48


def test_the_linear_guess_goes_on_beyond_the_values_seen(weights):
    rows = examples(normal, count=500, seed=9)
    rows.features[:, 0] = 4
    error = (predicted(weights, rows)[:, 1] - centre(rows.features)).mean()
    assert abs(error) < 2  # trees alone would fall short by 6


def test_sparse_demand_has_a_median_of_exactly_zero_and_the_right_mean():
    def orders(features, random):
        chance = np.where(features[:, 1] > 0, 0.3, 0.1)
        return 5.0 * (random.random(len(features)) < chance)

    rows = examples(orders, zero=0, seed=9)
    forecast = predicted(fitted(orders, zero=0)[0], rows)
    busy = rows.features[:, 1] > 0
    assert (forecast[:, :2] == 0).all()
    assert forecast[busy, -1].mean() == pytest.approx(1.5, abs=0.15)
    assert forecast[~busy, -1].mean() == pytest.approx(0.5, abs=0.15)


def test_continuing_learns_the_new_rows_and_leaves_the_old_weights_alone(weights):
    rows = examples(lambda features, random: normal(features, random) + 1, seed=9)
    before = predicted(weights, rows)
    continued = continue_trees(weights, rows, replace(EFFORT, rounds=30), SETTINGS)
    assert (predicted(continued, rows) - before)[:, 1].mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(predicted(weights, rows), before)


def test_boosting_ends_at_its_deadline_or_when_there_is_nothing_to_learn():
    assert fitted(normal, effort=replace(EFFORT, deadline=0))[1] == 1
    assert fitted(lambda features, random: random.normal(size=len(features)))[1] < 20


def test_forecasts_are_in_the_series_units_and_a_constant_series_stays_constant():
    steps = np.tile(np.arange(1, 10), (200, 1))
    rows = rows_of(noisy_weeks(200))
    ones = np.ones(steps.size)
    two_units_up = Examples(rows.features, rows.linear, steps.ravel(), 2 * ones, FAR_BELOW * ones, ones, ones)
    weights, _, _ = fit_trees(two_units_up, two_units_up, two_units_up, LEVELS, EFFORT, SETTINGS)

    asked = rows_of(np.stack([100 * noisy_weeks()[0], np.full(56, 7.0)]))
    forecast = BoostedTrees(weights).predict(asked, steps[:2])
    np.testing.assert_allclose((forecast[0] - asked.base[0, :, None]) / asked.unit[0], 2, atol=0.05)
    assert (forecast[1] == 7).all()
