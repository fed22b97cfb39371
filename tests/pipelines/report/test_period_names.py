import pytest

from nightcast.pipelines.core.calendar import HOUR, MINUTE, Calendar
from nightcast.pipelines.core.data_config import DataConfig, Scope
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.report.period_names import in_words, named_periods
from nightcast.pipelines.starter.demo import demo_panel


def test_the_demos_strongest_period_is_a_day():
    data = DataConfig(path="", id="store", time="hour", targets=["visits", "sales"])
    panel, survey = ingest_frame(demo_panel(), Scope(data))
    names = [name for name, _ in named_periods(panel, survey.calendar)]
    assert names[0] == "24 steps (a day)"
    assert "168 steps (a week)" in names


@pytest.mark.parametrize(
    ("calendar", "period", "words"),
    [
        (Calendar("microsecond", HOUR), 12, "12 steps (12 hours)"),
        (Calendar("microsecond", 15 * MINUTE), 4, "4 steps (an hour)"),
        (Calendar("business day"), 5, "5 steps (a week)"),
        (Calendar("business day"), 3, "3 steps"),
        (Calendar("day", 7), 52, "52 steps (a year)"),
        (Calendar("month"), 12, "12 steps (a year)"),
    ],
)
def test_a_period_is_named_by_the_calendar(calendar, period, words):
    assert in_words(period, calendar) == words
