"""What came back is masked, what stayed is the new level, and what recurs is kept."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.adjustments.normal import history_needed, normalise
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import config_for
from tests.pipelines.forecast.test_situations import ahead, long, noisy, usual

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DAYS = pd.date_range(end="2025-06-08", periods=420)
STEPS = np.arange(len(DAYS))


@pytest.fixture(scope="module")
def daily():
    return fit_frame(long(noisy(usual(DAYS)), DAYS), config_for(models=["smoothing"], horizon=14)).forecaster


def panel_of(values, times=DAYS):
    panel = ingest_frame(long(values, times), config_for().scope)[0]
    return panel.take(np.argsort(panel.ids["store"].to_numpy()))


def cleaned(forecaster, values, times=DAYS):
    return normalise(panel_of(values, times), forecaster.schema, forecaster.effects)


def means(forecaster, values):
    table = predict_frame(forecaster, long(values[:, :-14], DAYS[:-14]))
    return table.pivot(index="store", columns="step", values="mean").to_numpy()


@pytest.mark.parametrize(
    ("length", "since", "factor"), [(3, 1, 100), (2, 0, 10), (35, 6, 0.4), (90, 10, 0), (12, 4, 2)]
)
def test_a_stretch_that_came_back_is_masked_however_long(daily, length, since, factor):
    values = noisy(usual(DAYS))
    end = len(DAYS) - 14 - since
    values[3, end - length : end] *= factor
    np.testing.assert_allclose(means(daily, values), usual(DAYS)[:, -14:], rtol=0.1)
    assert cleaned(daily, values[:, :-14], DAYS[:-14]).spikes.ravel().tolist() == [0, 0, 0, length, 0, 0, 0, 0]


@pytest.mark.parametrize("factor", [0, 0.5, 3])
def test_a_level_that_stayed_is_the_new_one_zero_included(daily, factor):
    mean = usual(DAYS)
    mean[3, -24:] *= factor
    np.testing.assert_allclose(means(daily, noisy(mean)), mean[:, -14:], rtol=0.1)


@pytest.mark.parametrize(("period", "width", "factor"), [(42, 1, 5), (10, 1, 2.5), (30, 3, 3), (35, 1, 0)])
def test_a_peak_or_dip_on_a_cycle_of_its_own_is_forecast(daily, period, width, factor):
    mean = usual(DAYS)
    mean[3] *= np.where((STEPS - 410) % period < width, factor, 1)
    np.testing.assert_allclose(means(daily, noisy(mean)), mean[:, -14:], rtol=0.15, atol=5)


def test_a_rise_after_an_empty_shelf_scales_the_history_from_its_own_level(daily):
    rate = np.r_[np.full(370, 4), np.zeros(24), np.full(26, 12)]
    values = np.random.default_rng(0).poisson(rate, (6, len(DAYS))).astype(float)
    history = cleaned(daily, values).panel.targets.reshape(values.shape)[:, :370]
    assert np.nanmean(history) == pytest.approx(12, rel=0.15)


def test_a_few_days_that_agree_with_last_years_do_not_bring_back_all_of_last_year(daily):
    days = DAYS[-368:]
    values = noisy(np.full((6, len(days)), 10.0))
    values[:, :4] = values[:, -4:] = 12
    values[:, 4:60] *= np.interp(np.arange(56), [0, 20, 55], [1.2, 4, 1])
    assert predict_frame(daily, long(values, days))["mean"].max() < 14


def test_a_peak_that_has_stopped_coming_is_not_forecast(daily):
    mean = usual(DAYS)
    mean[3] *= np.where((STEPS % 20 == 10) & (STEPS < 360), 4, 1)
    np.testing.assert_allclose(means(daily, noisy(mean)), mean[:, -14:], rtol=0.25)


def _wandering(random, shape):
    return 100 * np.exp(random.normal(0, 0.05, shape).cumsum(axis=1))


def _epidemics(random, shape):
    peak = random.uniform(20, 200, (shape[0], 1)) * np.exp(-(((np.arange(shape[1]) % 365 - 340) / 12) ** 2))
    return random.poisson(10 + 10 * peak)


def _summer_items(random, shape):
    return random.poisson(50, shape) * (np.arange(shape[1]) % 365 < 150)


def _lumpy_demand(random, shape):
    return (random.random(shape) < 0.15) * random.geometric(0.3, shape)


def _net_flows(random, shape):
    return random.normal(0, 50, shape)


def _frequent_bursts(random, shape):
    return random.normal(100, 5, shape) * np.where(random.random(shape) < 0.08, 3, 1)


@pytest.mark.parametrize("make", [_wandering, _epidemics, _summer_items, _lumpy_demand, _net_flows, _frequent_bursts])
def test_what_is_a_series_nature_is_left_alone(daily, make):
    times = pd.date_range(end=DAYS[-1], periods=1000)
    values = make(np.random.default_rng(0), (30, len(times))).astype(float)
    normal = cleaned(daily, values, times)
    assert np.mean(normal.panel.targets != normal.original.targets) < 0.002


def test_a_series_is_cleaned_alike_whatever_its_block_and_however_much_older_history_is_read(daily):
    random = np.random.default_rng(0)
    times = pd.date_range(end=DAYS[-1], periods=1500)
    level = random.lognormal(3, 1.5, (40, 1)) * np.where(np.arange(1500) > random.integers(1400, 1600, (40, 1)), 3, 1)
    level[::4] *= 1 + 4 * (np.arange(1500) % 42 == 0)
    values = random.poisson(level) * random.choice([1.0, 30, 0], level.shape, p=[0.99, 0.005, 0.005])
    values[::3, :1200] = np.nan
    panel = panel_of(values, times)
    whole = normalise(panel, daily.schema, daily.effects)
    assert whole.spikes.sum() > 100
    assert len(whole.cleaned.shifts) > 5
    for series in range(0, 40, 2):
        recent = panel.take(np.array([series])).tail(history_needed(daily.schema, daily.effects, 200))
        alone = normalise(recent, daily.schema, daily.effects).panel
        np.testing.assert_allclose(alone.targets[-200:], whole.panel.take(np.array([series])).targets[-200:])


def test_the_way_back_can_be_undone(daily):
    normal = cleaned(daily, noisy(usual(DAYS) * (1 + 4 * (STEPS % 10 == 0))))
    way_back = normal.way_back(np.arange(8), normal.original.origin)
    values = np.random.default_rng(0).random((8, 14, 1, 3))
    assert not np.allclose(way_back.apply(values), values)
    np.testing.assert_allclose(way_back.undo(way_back.apply(values)), values)


def test_a_weekend_of_fine_steps_is_not_masked_and_a_network_remembers_it():
    times = pd.date_range("2024-01-01", "2024-02-03 23:45", freq="15min")
    is_working = (times.hour >= 8) & (times.hour < 18) & (times.day_of_week < 5)
    mean = np.array([[20], [300]]) * (1 + 2 * is_working)
    made = ahead(noisy(mean), times, 96, keys={"models": ["mlp"], "settings": {"mlp": {"steps": 300}}})
    np.testing.assert_allclose(made, mean[:, -96:], rtol=0.25)


def _warnings_of(forecaster, frame):
    with warnings.catch_warnings(record=True, action="always") as caught:
        predict_frame(forecaster, frame)
    return " ".join(str(each.message) for each in caught)


def test_a_last_step_that_is_low_in_most_series_is_masked_and_noted(daily):
    values = noisy(usual(DAYS))
    values[:, -15] *= 0.7
    with pytest.warns(UserWarning, match="The last step, 2025-05-25, looks incomplete"):
        np.testing.assert_allclose(means(daily, values), usual(DAYS)[:, -14:], rtol=0.1)
    tonight = daily.for_tonight(panel_of(values[:, :-14], DAYS[:-14]))
    assert cleaned(tonight, values[:1, :-14], DAYS[:-14]).spikes.tolist() == [[1]]
    assert not tonight.for_tonight(panel_of(values[:, :-13], DAYS[:-13])).schema.incomplete


@pytest.mark.parametrize(
    ("series", "steps", "factor"),
    [(slice(2), [-1], 0.4), (slice(8), [-1], 0), (slice(8), [-365, -1], 0.5), (slice(8), [-3, -2, -1], 0.6)],
    ids=["a few series", "a closure", "as last year", "for days"],
)
def test_other_low_last_steps_are_not_called_incomplete(daily, series, steps, factor):
    values = noisy(usual(DAYS))
    values[series, steps] *= factor
    assert "incomplete" not in _warnings_of(daily, long(values, DAYS))


def test_a_holiday_on_the_last_day_is_not_called_incomplete():
    times = pd.date_range(end="2025-05-01", periods=100)
    frame = long(noisy(usual(times) * np.where(times == times[-1], 0.5, 1)), times)
    assert "incomplete" not in _warnings_of(fit_frame(frame, config_for(holidays="DE")).forecaster, frame)
    assert "incomplete" in _warnings_of(fit_frame(frame, config_for(holidays="US")).forecaster, frame)


def test_switches_turn_the_cleaning_off_and_are_stored_with_its_rules(daily, tmp_path):
    values = noisy(usual(DAYS))
    values[0, -5] *= 100
    values[1, -20:] *= 3
    values[2, ::10] *= 4
    off = dict.fromkeys(["masks", "shifts", "cycles"], False)
    rules = replace(daily.schema.cleaning, clear=9.0)
    replace(daily, schema=replace(daily.schema, adjustments=off, cleaning=rules)).save(tmp_path)
    loaded = TrainedForecaster.load(tmp_path)
    assert loaded.schema.cleaning == rules
    np.testing.assert_array_equal(cleaned(loaded, values).panel.targets.ravel(), values.ravel())
