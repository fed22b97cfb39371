"""What one series does at its end may be a fault. What most do at once is real."""

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import config_for
from tests.pipelines.forecast.test_situations import DAYS, forecast, long, noisy, usual

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(scope="module")
def daily():
    return fit_frame(long(noisy(usual(DAYS)), DAYS), config_for(models=["trees"], steps=10)).forecaster


def moved(series, steps, factor):
    values = noisy(usual(DAYS))
    values[:series, -steps:] *= factor
    return long(values, DAYS)


def shares(forecaster, frame, column="forecast"):
    """Of a usual week, by series."""
    return predict_frame(forecaster, frame).groupby("store")[column].mean() / usual(DAYS[-7:]).mean(axis=1)


@pytest.mark.parametrize(("series", "steps", "factor"), [(8, 5, 3), (8, 3, 0.3), (6, 6, 2.2), (4, 5, 3)])
def test_a_move_of_most_series_is_followed_and_the_interval_allows_for_its_end(daily, series, steps, factor):
    frame = moved(series, steps, factor)
    np.testing.assert_allclose(shares(daily, frame), np.where(np.arange(8) < series, factor, 1), rtol=0.1)
    assert (shares(daily, frame, "q10") < 1.05).all()
    assert (shares(daily, frame, "q90") > 0.95).all()


@pytest.mark.parametrize(
    ("series", "steps", "factor"),
    [(3, 5, 3), (8, 1, 3), (8, 4, 100), (8, 3, 0)],
    ids=["a few series", "one step", "in cents", "an outage"],
)
def test_other_ends_are_still_masked(daily, series, steps, factor):
    np.testing.assert_allclose(shares(daily, moved(series, steps, factor)), 1, rtol=0.1)


@pytest.mark.parametrize(("series", "expected"), [(2, 3), (1, 1)])
def test_a_panel_of_two_has_moved_only_if_both_have(daily, series, expected):
    made = predict_frame(daily, moved(series, 5, 3).query("store < 2")).query("store == 0")
    assert made["forecast"].mean() == pytest.approx(expected * usual(DAYS[-7:])[0].mean(), rel=0.1)


@pytest.mark.parametrize(("frequency", "length", "steps"), [("h", 1000, 30), ("W", 150, 3), ("MS", 72, 2)])
def test_a_shared_move_is_followed_at_any_frequency(frequency, length, steps):
    times = pd.date_range(end="2024-06-01", periods=length, freq=frequency)
    values = noisy(np.full((5, length), 100.0))
    values[:, -steps:] *= 3
    made = forecast(long(values, times), 6, models=["seasonal_naive"])
    assert made["forecast"].mean() == pytest.approx(300, rel=0.1)


def test_a_series_alone_in_its_block_gets_the_stored_decision(daily, tmp_path):
    config = config_for()
    panel = ingest_frame(moved(8, 5, 3), config.scope)[0]
    tonight = daily.for_tonight(panel)
    tonight.save(tmp_path)
    alone = TrainedForecaster.load(tmp_path).predict(panel.take(np.array([2])), config)
    np.testing.assert_allclose(alone.values[0], tonight.predict(panel, config).values[2])
    assert not alone.spikes.any()
