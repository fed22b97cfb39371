import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.calendar import HOUR, Calendar
from nightcast.pipelines.forecast.outputs.monitor import next_widening

DAILY = Calendar("day")
HOURLY = Calendar("microsecond", HOUR)


def night(deviation, widening, times=7, count=700, seed=0):
    """Intervals that are right for errors of deviation 1, before they are widened."""
    actual = 100 + np.random.default_rng(seed).normal(0, deviation, count)
    reach = 1.2816 * widening
    keys = {"forecast": 100.0, "lower": 100 - reach, "upper": 100 + reach, "lowest": 0.1, "highest": 0.9, "scale": 1.0}
    return pd.DataFrame({"actual": actual, "at": np.arange(count) % times, "widening": widening, **keys})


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


def test_with_no_interval_published_nothing_changes():
    assert next_widening(1.2, night(5, 1.2).assign(lower=100.0, upper=100.0), DAILY) == 1.2
