import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.calendar import HOUR, Calendar
from nightcast.pipelines.forecast.outputs.widening import next_widening

DAILY = Calendar("day")
HOURLY = Calendar("microsecond", HOUR)


def night(deviation, widening, times=7, count=700, seed=0):
    """Intervals that are right for errors of deviation 1, before they are widened."""
    actual = 100 + np.random.default_rng(seed).normal(0, deviation, count)
    reach = 1.2816 * widening
    keys = {"forecast": 100.0, "lower": 100 - reach, "upper": 100 + reach, "lowest": 0.1, "highest": 0.9, "scale": 1.0}
    series, step = np.divmod(np.arange(count), times)
    keys |= {"series": series, "channel": 0, "origin": 0, "step": step, "at": step, "weight": 1.0, "misread": 0.0}
    return pd.DataFrame({"actual": actual, "widening": widening, **keys})


@pytest.mark.parametrize("deviation", [0.6, 1.0, 2.2])
def test_night_after_night_the_intervals_come_to_hold(deviation):
    widening = 1.0
    for seed in range(15):
        widening = next_widening(widening, night(deviation, widening, seed=seed), DAILY)
    assert widening == pytest.approx(deviation, rel=0.08)


def test_calm_days_between_rough_ones_do_not_narrow_them_too_far():
    widening, held = 1.0, []
    for seed in range(150):
        points = night(3 if seed % 4 == 0 else 0.5, widening, times=24, count=24, seed=seed)
        held.append(points["actual"].between(points["lower"], points["upper"]).mean())
        widening = next_widening(widening, points, DAILY)
    assert np.mean(held) == pytest.approx(0.8, abs=0.02)


@pytest.mark.parametrize(("calendar", "steps"), [(DAILY, 1), (HOURLY, 24)])
def test_one_strange_day_moves_them_little(calendar, steps):
    assert 1 < next_widening(1.0, night(10, 1.0, times=steps), calendar) < 1.15


def test_a_few_series_that_are_far_off_do_not_widen_the_others():
    points = night(1, 1.0)
    wild = points.assign(actual=points["actual"] + 150 * (points["series"] < 15))
    assert next_widening(1.0, wild, DAILY) == pytest.approx(next_widening(1.0, points, DAILY), abs=0.015)


def test_they_are_widened_for_the_series_that_matter():
    points = night(np.repeat([2, 0.5], 350), 1.0)
    matters = points["series"] < 50
    assert next_widening(1.0, points.assign(weight=1.0 * matters), DAILY) > 1.1
    assert next_widening(1.0, points.assign(weight=1.0 * ~matters), DAILY) < 0.95


@pytest.mark.parametrize("factor", [1000, 1 / 12])
def test_new_values_in_another_unit_change_nothing(factor):
    points = night(1, 1.2)
    assert next_widening(1.2, points.assign(actual=points["actual"] * factor), DAILY) == 1.2


def test_forecasts_from_values_that_were_corrected_later_count_only_where_they_are_the_rule():
    points = night(np.repeat([3, 1], [280, 420]), 1.0)
    assert next_widening(1.0, points.assign(misread=5.0 * (points["series"] < 40)), DAILY) < 1.04
    assert next_widening(1.0, points.assign(misread=5.0), DAILY) > 1.1


def test_with_no_interval_published_nothing_changes():
    assert next_widening(1.2, night(5, 1.2).assign(lower=100.0, upper=100.0), DAILY) == 1.2
