"""Feasts, working days, shutdowns and the sun, in panels whose true factors are known."""

import json
import math

import holidays
import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.forecast.adjustments.deadline import Deadline
from nightcast.pipelines.forecast.adjustments.effect_learning import learn_effects
from nightcast.pipelines.forecast.adjustments.effects import Effects
from nightcast.pipelines.forecast.adjustments.points import Points
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.outputs.effect_display import display
from nightcast.pipelines.training import budget
from tests.panels import config_for
from tests.pipelines.forecast.test_effects import (
    DAYS,
    HORIZON,
    config_of,
    ingested,
    learnt,
    on_holiday,
    table,
    way_back,
)

LEVELS = np.linspace(40, 400, 6)[:, None]
OFFICE = np.array([1, 1, 1, 1, 1, 0.4, 0.4])


def beside(times, country, name, offsets):
    """The days at these distances from the first day of a feast."""
    days = pd.date_range(f"{times[0].year - 1}", f"{times[-1].year + 2}")
    on = days[on_holiday(days, country, name)].to_series()
    starts = on[~(on.diff() < pd.Timedelta(days=30))]
    return times.isin([start + pd.Timedelta(days=offset) for start in starts for offset in offsets])


def is_worked(days, country):
    calendar = holidays.country_holidays(country, years=set(days.year))
    return np.array([calendar.is_working_day(day) for day in days])


def assert_found(truth, frame, rtol=0.06, **keys):
    """That the effects, once stored and read again, give these factors. Returns their names in the report."""
    panel, schema, effects = learnt(frame, **keys)
    restored = Effects.from_stored(json.loads(json.dumps(effects.to_stored())))
    assert restored == effects
    assert np.ptp(truth[..., -HORIZON:]) > 0.1
    factors = way_back(panel, schema, restored).factors[..., 0]
    np.testing.assert_allclose(factors, np.broadcast_to(truth[..., -HORIZON:], factors.shape), rtol=rtol)
    rows = Points.of_rows(panel, schema)
    return [bar.name for bar in display(effects.of_series(rows, hidden=0), rows, target=0, spellings={}).bars]


@pytest.mark.parametrize(
    ("country", "feast", "offsets", "end", "name"),
    [
        ("TR", "Fitr", range(-29, 0), "2024-03-18", "29 days before Eid al-Fitr to 1 day before Eid al-Fitr"),
        ("US", "Thanksgiving", [1, 4], "2024-12-08", "4 days after Thanksgiving Day"),
        ("DE", "Good Friday", [-46], "2024-02-18", "46 days before Good Friday"),
    ],
)
def test_days_at_a_distance_from_a_moving_feast_move_with_it(country, feast, offsets, end, name):
    times = pd.date_range("2020-01-01", end)
    truth = np.where(beside(times, country, feast, offsets), 1.7, 1)
    assert name in assert_found(truth, table(LEVELS * truth, times), holidays=country)


def test_each_country_has_the_week_before_its_own_easter():
    times = pd.date_range("2020-01-01", "2024-04-02")
    countries = np.array(["DE", "GR"] * 3)
    truth = np.array([np.where(beside(times, each, "Good Friday", range(-6, 0)), 1.5, 1) for each in countries])
    frame = table(LEVELS * truth, times, noise=0.01).assign(country=countries.repeat(len(times)))
    config = config_for(data={"static": ["country"]}, horizon=HORIZON, holidays={"column": "country"})
    forecaster = fit_frame(frame, config).forecaster
    made = predict_frame(forecaster, frame).pivot(index="store", columns="step", values="forecast").to_numpy()
    np.testing.assert_allclose(made, (LEVELS * truth)[:, -HORIZON:], rtol=0.08)


@pytest.mark.parametrize("frequency", ["W-MON", "MS"])
def test_weeks_and_months_count_their_days_of_ramadan(frequency):
    days = pd.date_range("2012-10-01", "2024-04-28" if frequency == "W-MON" else "2024-04-30")
    by_day = pd.Series(np.where(beside(days, "TR", "Fitr", range(-29, 0)), 0.6, 1), days)
    truth = by_day.resample(frequency, label="left", closed="left").mean()
    assert_found(truth.to_numpy(), table(LEVELS * truth.to_numpy(), truth.index, noise=0.02), holidays="TR")


def test_a_feast_that_is_several_holidays_also_has_its_day_in_lieu():
    times = pd.date_range("2021-09-01", "2025-10-08")
    truth = np.where(on_holiday(times, "KR", "Chuseok"), 0.3, 1)
    assert_found(truth, table(LEVELS * truth, times), holidays="KR")


def test_the_first_working_day_of_a_month_and_of_a_quarter_come_after_a_holiday():
    times = pd.bdate_range("2021-01-01", "2024-04-10")  # the 1st is Easter Monday
    worked = times[is_worked(times, "DE")].to_series()
    is_first = times.isin(worked.groupby(worked.index.to_period("M")).min())
    truth = np.where(is_first, np.where(times.month % 3 == 1, 4, 2), 1)
    names = assert_found(truth, table(LEVELS * truth, times), holidays="DE")
    assert sorted(names) == ["Working day 1 of the month", "Working day 1 of the quarter"]


def test_a_sunday_that_is_worked_is_like_a_working_day():
    times = pd.date_range("2021-01-01", "2024-05-11")
    mean = np.where(is_worked(times, "CN"), 1, 0.4)
    names = assert_found(mean / OFFICE[times.day_of_week], table(LEVELS * mean, times), holidays="CN")
    assert "A weekend day that is worked" in names


@pytest.mark.parametrize(("frequency", "label"), [("W-MON", "left"), ("W-SUN", "right"), ("MS", "left")])
def test_weeks_and_months_go_with_their_working_days(frequency, label):
    days = pd.date_range("2014-09-01", "2024-06-30")
    steps = pd.Series(is_worked(days, "DE"), days).resample(frequency, label=label, closed=label)
    worked = steps.sum()
    truth = worked.to_numpy() / (steps.size().mean() * 5 / 7)
    assert_found(truth, table(LEVELS * truth, worked.index, noise=0.01), rtol=0.02, holidays="DE")


@pytest.mark.parametrize("level", [0.15, 2.0])
def test_a_state_can_replace_the_weekly_pattern_with_a_level_of_its_own(level):
    times = pd.date_range("2021-01-01", "2024-08-06")
    on = times.isocalendar().week.isin([31, 32, 33, 52, 1]).to_numpy(bool)
    week = np.where(times.day_of_week < 5, 1, np.linspace(0.3, 0.7, 6)[:, None])
    mean = np.where(on, level, week)
    assert_found(mean / week, table(LEVELS * mean, times, state=np.where(on, "break", "open")), rtol=0.08)


@pytest.mark.parametrize("start", ["2014-01-01", "2016-01-01"])
def test_a_great_holiday_on_a_saturday_is_not_cut_as_on_a_weekday(start):
    """Rides fall far on six holidays and little on the others. Only the longer history has a 4 July on a Saturday."""
    times = pd.date_range(start, "2020-07-10")
    week = np.array([1, 1, 1, 1, 1, 0.62, 0.45])[times.day_of_week]
    mean = np.where(on_holiday(times, "US"), np.minimum(0.85, week), week)
    great = {"New Year": 0.33, "Memorial": 0.42, "Independence": 0.48, "Labor": 0.45, "Thanks": 0.3, "Christmas": 0.22}
    for name, level in great.items():
        mean[on_holiday(times, "US", name)] = level
    mean[on_holiday(times, "US", "observed")] = 0.62
    saturday = way_back(*learnt(table(LEVELS * mean, times), holidays="US")).factors[:, -7, 0]
    np.testing.assert_allclose(saturday * 0.62, 0.48, rtol=0.15)


def test_a_search_with_no_time_finds_only_closures_and_one_with_ample_time_finds_the_same_as_ever():
    offer = np.arange(len(DAYS)) % 11 == 0
    shut = np.arange(len(DAYS)) % 17 == 0
    panel, schema = ingested(table(LEVELS * (1 + offer) * ~shut, DAYS, offer=offer * 1, shut=shut * 1))
    passed = Deadline.after(0)
    ample = Deadline.after(1e6)
    hurried = learn_effects(panel, schema, passed)
    whole = learn_effects(panel, schema, ample)
    assert whole == learn_effects(panel, schema, Deadline(math.inf))
    assert [term.cause.group for term in whole.terms] == ["offer"]
    assert not ample.cuts
    assert not hurried.terms
    assert hurried.closures == whole.closures != []
    assert passed.cuts


def test_a_search_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(budget, "EFFECTS_SHARE", 0)
    monkeypatch.setattr(budget, "LEAST_EFFECTS_SECONDS", 0)
    frame = table(LEVELS * np.ones(len(DAYS)), DAYS, offer=np.arange(len(DAYS)) % 2)
    with pytest.warns(UserWarning, match="search for effects was cut short"):
        fit_frame(frame, config_of(frame))


@pytest.mark.parametrize(("by_sun", "end"), [([1, 1], "2024-04-01"), ([1, 0, 0], "2024-10-28"), ([0, 0], "2024-04-01")])
def test_each_series_keeps_its_noon_by_the_sun_or_by_the_clock_when_the_clocks_change(by_sun, end, tmp_path):
    times = pd.date_range(end=f"{end} 23:00", periods=260 * 24, freq="h", tz="Europe/Berlin")
    hours = np.where(np.array(by_sun)[:, None], times.tz_convert("UTC").hour + 1, times.hour)
    mean = 100 * np.cos(np.pi * (hours - 12) / 12).clip(0) ** 2 + 5
    values = mean * np.random.default_rng(0).lognormal(0, 0.03, mean.shape)
    rows = [pd.DataFrame({"store": store, "day": times, "y": y})[:-60] for store, y in enumerate(values)]
    frame = pd.concat(rows)
    fit_frame(frame, config_for(horizon=60, holidays="DE")).forecaster.save(tmp_path)
    forecaster = TrainedForecaster.load(tmp_path)
    assert forecaster.schema.sun_share == np.mean(by_sun)
    made = predict_frame(forecaster, frame).pivot(index="store", columns="step", values="forecast").to_numpy()
    np.testing.assert_allclose(made, mean[:, -60:], atol=10)


def test_events_that_came_once_count_even_if_one_left_next_to_nothing():

    events = np.full(len(DAYS), None)
    events[[60, -9]] = "feast"
    events[[200, -4]] = "match"
    truth = np.select([events == "feast", events == "match"], [0.01, 1.2], 1)
    shared = np.random.default_rng(1).lognormal(0, 0.04, len(DAYS))
    factors = way_back(*learnt(table(LEVELS * truth * shared, DAYS, event=events))).factors[..., 0]
    np.testing.assert_allclose(factors, np.broadcast_to(truth[-HORIZON:], factors.shape), rtol=0.12)
