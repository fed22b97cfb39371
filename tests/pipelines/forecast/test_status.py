import numpy as np
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.inputs.overview import overview_of
from nightcast.pipelines.forecast.inputs.status import NEVER, OK, SKIPPED, triage
from tests.pipelines.ingest.inputs import configure, daily, load, statuses


def overview(panel, survey, **keys):
    return overview_of(panel, configure(**keys), survey)


def test_every_series_gets_its_status_whatever_history_is_kept():
    panel, survey = load(
        daily("long", 200),
        daily("zero").assign(y=0),
        daily("short", 7),
        daily("late", end="2024-03-05"),
        daily("new", 2),
        daily("silent", end="2024-01-01"),
        daily("empty").assign(y=np.nan),
    )
    expected = dict.fromkeys(["long", "zero", "short", "late"], "ok")
    expected |= {"new": "fallback", "silent": "skipped", "empty": "skipped"}
    assert statuses(panel, survey) == expected
    assert statuses(panel.tail(configure().scope.silence_limit(survey.calendar)), survey) == expected


@pytest.mark.parametrize("frequency", ["15min", "h", "B", "W", "MS", "QS", "YS"])
def test_a_dozen_points_are_enough(frequency):
    assert statuses(*load(daily(days=12, freq=frequency))) == {"a": "ok"}


def test_a_target_that_was_never_observed_is_skipped_alone():
    panel, survey = load(daily().assign(z=np.nan), targets=["y", "z"])
    status, reasons = triage(panel, configure(targets=["y", "z"]), survey.calendar)
    assert status.tolist() == [[OK, SKIPPED]]
    assert reasons.to_pylist() == ["", NEVER]


def test_targets_after_the_origin_do_not_count():
    panel, survey = load(daily("old"), daily("new", 10))
    assert statuses(panel.rewind(8, past=0), survey) == {"old": "ok", "new": "fallback"}


def test_series_without_known_future_values_are_named_and_fall_back():
    ahead = daily("whole", 4, "2024-03-14").assign(y=np.nan)
    parts = [daily("whole"), ahead, daily("partly"), ahead[:3].assign(id="partly"), daily("none")]
    panel, survey = load(*(part.assign(promo=1) for part in parts), future="promo")
    assert statuses(panel, survey, future="promo") == {"whole": "ok", "partly": "fallback", "none": "fallback"}
    (warning,) = overview(panel, survey, future="promo").warnings(configure(future="promo"))
    assert "id=partly" in warning and "id=whole" not in warning


def test_a_night_with_most_series_skipped_fails_with_the_cause():
    with pytest.raises(InputError, match=r"2 of 3 series.*2024-03-10.*origin: per_series"):
        overview(*load(daily("a"), daily("b", end="2020-01-01"), daily("c", end="2018-01-01")))
    with pytest.raises(InputError, match=r"2 of 3 series.*no value of y"):
        overview(*load(daily("a"), daily("b").assign(y=np.nan), daily("c").assign(y=np.nan)))
