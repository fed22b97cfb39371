import numpy as np
import pytest

from nightcast.models.registry import STATISTICAL, find
from nightcast.models.statistical.seasonal_naive import seasonal_naive

PATTERN = np.array([3.0, 9, 4, 1, 7, 6, 2])
every_method = pytest.mark.parametrize("method", [find(name) for name in STATISTICAL], ids=list(STATISTICAL))


def noisy(rows=5, length=60):
    return 30 + np.resize(PATTERN, length) + np.random.default_rng(0).normal(size=(rows, length)).cumsum(axis=1)


@every_method
@pytest.mark.parametrize("level", [-5, 100, 1e9])
def test_an_exact_season_is_continued(method, level):
    values = level + np.resize(PATTERN, 70)
    forecast, _ = method(values[None, :60], [7], 10)
    np.testing.assert_allclose(forecast[0] - level, values[60:] - level, atol=1e-3)


@every_method
@pytest.mark.parametrize("context", [[5.0] * 30, [0.0] * 30, [np.nan, 5, np.nan]])
def test_a_constant_or_a_lone_value_is_repeated_without_error(method, context):
    forecast, error = method(np.array([context]), [7], 3)
    np.testing.assert_allclose(forecast, np.nanmax(context))
    np.testing.assert_allclose(error, 0, atol=1e-12)


@every_method
def test_batch_mates_and_leading_gaps_change_nothing(method):
    context = noisy()
    context[0, :25] = context[0, 40:43] = np.nan
    together, alone = method(context, [7, 56], 9), method(context[:1, 25:], [7, 56], 9)
    np.testing.assert_allclose(together[0][:1], alone[0])
    np.testing.assert_allclose(together[1][:1], alone[1])


@pytest.mark.parametrize(("name", "least", "most"), [("smoothing", 0.55, 1), ("theta", 0.49, 0.51)])
def test_a_trend_is_continued_damped_or_halved(name, least, most):
    forecast, _ = find(name)(100 + np.arange(50.0)[None], [1], 6)
    assert least < (forecast[0, -1] - forecast[0, 0]) / 5 < most


def test_seasonal_naive_reaches_back_over_a_gap_and_else_takes_the_last_value():
    forecast, _ = seasonal_naive(np.array([[1, 2, np.nan, 4, np.nan, np.nan]]), [3], 4)
    assert forecast.tolist() == [[4, 2, 4, 4]]
