import json
from dataclasses import asdict, replace

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.calendar import Calendar
from tests.pipelines.ingest.inputs import daily, load


def calendar_of(frequency, **keys):
    return load(daily(freq=frequency, **keys))[1].calendar


@pytest.mark.parametrize(
    ("frequency", "seasons", "cycles"),
    [
        ("15min", (96, 672), "hour day week month year"),
        ("h", (24, 168), "day week month year"),
        ("D", (7, 364), "week month year"),
        ("B", (5,), "week month year"),
        ("W-FRI", (52,), "month year"),
        ("ME", (12,), "year"),
        ("QS-FEB", (4,), "year"),
        ("YE-JUN", (1,), ""),
    ],
)
def test_a_calendar_knows_its_name_and_seasons_and_survives_storage(frequency, seasons, cycles):
    calendar = calendar_of(frequency, tz="Europe/Berlin")
    assert (calendar.frequency, calendar.seasons, list(calendar.cycles)) == (frequency, seasons, cycles.split())
    assert Calendar(**json.loads(json.dumps(asdict(calendar)))) == calendar
    steps = np.arange(-30, 60)
    assert list(calendar.steps(calendar.times(steps))) == list(steps)
    assert calendar_of(frequency, tz="Europe/Berlin", end="2001-07-07", days=25) == calendar


def test_the_grid_ignores_storage_but_not_anchor_or_zone():
    calendar = calendar_of("W-FRI")
    assert calendar.same_grid(replace(calendar, storage="date32"))
    assert not calendar.same_grid(calendar_of("W-MON"))
    assert not calendar.same_grid(calendar_of("W-FRI", tz="UTC"))


def test_phases_follow_the_local_clock():
    times = pd.date_range("2024-03-30", periods=60, freq="h", tz="Europe/Berlin")
    panel, survey = load(daily(days=60).assign(time=times))
    phase, steps = survey.calendar.phase, panel.steps()
    np.testing.assert_allclose(phase("day", steps.reshape(2, 30)).ravel(), times.hour / 24)
    np.testing.assert_allclose(phase("week", steps), (times.day_of_week + times.hour / 24) / 7)
    np.testing.assert_allclose(phase("month", steps), (times.day - 1 + times.hour / 24) / times.days_in_month)
    np.testing.assert_allclose(phase("year", steps), (times.day_of_year - 1 + times.hour / 24) / 366)
