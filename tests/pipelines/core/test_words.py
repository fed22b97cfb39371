import pytest

from nightcast.pipelines.core.calendar import COUNT, HOUR, MINUTE, SECOND, Calendar
from nightcast.pipelines.core.words import counted, percent, span


@pytest.mark.parametrize(
    ("calendar", "steps", "said"),
    [
        (Calendar("microsecond", HOUR), 24, "24 hours"),
        (Calendar("microsecond", 15 * MINUTE), 96, "96 steps of 15 minutes"),
        (Calendar("day"), 1, "1 day"),
        (Calendar("day", 14), 3, "3 steps of 2 weeks"),
        (Calendar("business day"), 10, "10 business days"),
        (Calendar("month", 3), 8, "8 quarters"),
        (Calendar("microsecond", SECOND, spelling=COUNT), 1200, "1,200 steps"),
    ],
)
def test_a_span_is_told_in_the_calendars_own_unit(calendar, steps, said):
    assert span(calendar, steps) == said


def test_counts_and_percentages_read_naturally():
    assert [counted(1, "origin"), counted(2, "origin"), counted(2, "series")] == ["1 origin", "2 origins", "2 series"]
    assert [percent(0.0812), percent(0.09999), percent(12.5)] == ["8.1%", "10%", "1,250%"]
