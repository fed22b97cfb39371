from datetime import datetime, timedelta

import pytest

from nightcast.pipelines.core.config import ScheduleConfig
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.lifecycle.timetable import Timetable


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("2025-03-29T12:00Z", ["2025-03-30 03:30 CEST", "2025-03-31 02:30 CEST"]),
        ("2025-10-25T12:00Z", ["2025-10-26 02:30 CEST", "2025-10-27 02:30 CET"]),
    ],
)
def test_a_time_that_clocks_skip_or_repeat_is_due_once(start, expected):
    timetable = Timetable(ScheduleConfig(cron="30 2 * * *", timezone="Europe/Berlin"))
    moments = [datetime.fromisoformat(start) + timedelta(minutes=10 * step) for step in range(6 * 48)]
    upcoming = sorted({timetable.next_due(now) for now in moments})[:2]
    assert list(map(timetable.show, upcoming)) == expected
    assert [now for now in moments if timetable.last_due(now) == now] == upcoming
    assert sorted({timetable.last_due(now) for now in moments})[1:] == upcoming


@pytest.mark.parametrize(
    "keys", [{"cron": "nightly"}, {"cron": "0 2 31 2 *"}, {"cron": ""}, {"timezone": "Berlin"}, {"timezone": "Europe"}]
)
def test_a_bad_schedule_names_its_key(keys):
    with pytest.raises(InputError, match=f"schedule.{next(iter(keys))}"):
        Timetable(ScheduleConfig(**keys))
