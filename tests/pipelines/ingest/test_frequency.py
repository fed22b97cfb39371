import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from tests.pipelines.ingest.inputs import counting, counts, daily, load, next_times, values

FREQUENCIES = "30s min 15min h 6h D 2D B W-MON W-FRI W-SUN 2W-WED 4W-SAT MS ME 2MS 6ME BMS BME QS-JAN QS-FEB QE-DEC"
FREQUENCIES += " QE-NOV BQE-DEC YS-JAN YS-APR YE-DEC YE-JUN"


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("frequency", FREQUENCIES.split())
def test_a_regular_calendar_with_gaps_is_found_and_continued(frequency, stated):
    times = pd.date_range("1990-01-01", periods=44, freq=frequency)
    frame = counting(times[:40]).drop([1, 7, 8, 20, 38])
    panel, survey = load(frame, frequency=frequency if stated else None)
    assert next_times(survey) == list(times[40:])
    assert values(panel)["a"] == [None if n in (1, 7, 8, 20, 38) else n for n in range(40)]
    assert load(frame, frequency=survey.calendar.frequency)[1].calendar == survey.calendar


@pytest.mark.parametrize(
    "times",
    [
        [pd.Timestamp("2020-01-15 09:30") + pd.DateOffset(months=n) for n in range(30)],
        [pd.Timestamp("2020-01-30") + pd.DateOffset(months=n) for n in range(30)],
        pd.date_range("2020-01-01", periods=30, freq="WOM-3FRI"),
        pd.date_range("2020-01-01 00:30", periods=30, freq="h"),
    ],
)
def test_an_unusual_anchor_is_continued(times):
    assert next_times(load(counting(times[:-4]))[1]) == list(times[-4:])


@pytest.mark.parametrize("frequency", ["h", "D", "W-SUN", "MS"])
@pytest.mark.parametrize("end", ["2024-03-30", "2024-10-27", "2024-11-05"])
def test_zoned_steps_are_absolute_under_a_day_and_local_above(frequency, end):
    times = pd.date_range(end=end, periods=300, freq=frequency, tz="Europe/Berlin")
    _, survey = load(counting(times))
    assert next_times(survey, 30) == list(pd.date_range(times[-1], periods=31, freq=frequency)[1:])
    assert survey.repairs["missing"] == 0
    assert survey.calendar.times(np.array([survey.origin])).type.tz == "Europe/Berlin"


def test_a_midnight_that_does_not_exist_is_still_its_day():
    times = pd.date_range("2018-10-20", periods=30).tz_localize("America/Sao_Paulo", nonexistent="shift_forward")
    assert values(load(counting(times))[0])["a"] == list(range(30))


def test_naive_local_hours_count_the_doubled_and_the_absent_hour():
    times = pd.date_range("2023-10-01", "2024-04-10", freq="h", tz="Europe/Berlin").tz_localize(None)
    _, survey = load(counting(times))
    assert (survey.calendar.frequency, survey.repairs["conflicts"], survey.repairs["missing"]) == ("h", 1, 2)


def test_local_days_stored_in_utc_need_their_zone():
    frame = daily(end="2024-04-20", tz="Europe/Berlin")
    frame["time"] = frame["time"].dt.tz_convert("UTC")
    with pytest.raises(InputError, match=r"data\.timezone"):
        load(frame)
    assert next_times(load(frame, timezone="Europe/Berlin")[1], 1) == [pd.Timestamp("2024-04-21", tz="Europe/Berlin")]


def test_one_saturday_makes_business_days_daily():
    times = pd.bdate_range("2024-01-01", periods=60).union([pd.Timestamp("2024-02-03")])
    assert load(counting(times))[1].calendar.frequency == "D"


@pytest.mark.parametrize(
    ("actual", "stated"), [("W-FRI", "D"), ("W-FRI", "W-MON"), ("h", "D"), ("D", "h"), ("ME", "MS"), ("D", "B")]
)
def test_a_stated_frequency_that_does_not_fit_names_the_one_that_does(actual, stated):
    with pytest.raises(InputError, match=f"data.frequency: {actual}`"):
        load(daily(freq=actual), frequency=stated)


def test_an_unknown_frequency_is_refused():
    with pytest.raises(InputError, match="15min"):
        load(daily(), frequency="15m")


def jittered(low, high, series="a"):
    frame = daily(series, 200, freq="h")
    frame["time"] += pd.to_timedelta(np.random.default_rng(ord(series)).integers(low, high, 200), "s")
    return frame


@pytest.mark.parametrize("frequency", [None, "h"])
@pytest.mark.parametrize("series", [1, 26])
def test_jitter_without_a_rule_names_both_keys(series, frequency):
    with pytest.raises(InputError, match=r"data\.frequency.*data\.aggregate"):
        load(*(jittered(0, 20, chr(97 + n)) for n in range(series)), frequency=frequency)


@pytest.mark.parametrize("spread", [(0, 3000), (-90, 90)])
def test_jitter_is_binned_to_its_own_step(spread):
    panel, survey = load(jittered(*spread), frequency="h", aggregate="mean")
    assert values(panel)["a"] == list(range(200))
    assert next_times(survey, 1) == [pd.Timestamp("2024-03-10 01:00")]


def test_one_reading_off_the_grid_is_named():
    with pytest.raises(InputError, match="2024-03-01 13:37:00 is off the grid D"):
        load(daily(), counting([pd.Timestamp("2024-03-01 13:37")]))


def test_series_on_different_weekdays_are_not_taken_for_daily():
    with pytest.raises(InputError, match="W is near"):
        load(*(daily(day, freq=f"W-{day}") for day in ("MON", "TUE", "FRI")))


@pytest.mark.parametrize("rule", ["mean", "sum", "min", "max", "last"])
@pytest.mark.parametrize("frequency", ["D", "ME", "QS", "QE"])
def test_events_are_binned_as_pandas_bins_them(rule, frequency):
    random = np.random.default_rng(0)
    times = pd.Timestamp("2023-01-01") + pd.to_timedelta(random.choice(500 * 86400, 9000, replace=False), "s")
    frame = counting(times).assign(y=random.integers(1, 4, 9000))
    expected = frame.set_index("time")["y"].sort_index().resample(frequency).agg(rule)
    panel, survey = load(frame, frequency=frequency, aggregate=rule)
    if rule == "sum" and frequency in ("ME", "QS", "QE"):  # the events end in the middle of a month
        expected = expected.where(expected.index < expected.index[-1])
    np.testing.assert_allclose(panel.targets[:, 0], expected)
    assert survey.calendar.timestamp(survey.origin) == expected.index[-1]
    assert counts(panel, "binned") == {"a": 9000}


def test_equal_events_add_up_and_an_incomplete_last_bin_is_masked():
    frame = daily(days=24 * 9 + 3, end="2024-03-10 02:00", freq="h").assign(y=1)
    panel, survey = load(frame, frame[:1], frequency="D", aggregate="sum")
    assert values(panel)["a"] == [25, *[24] * 8, None]
    assert "part of the bin 2024-03-10," in survey.warnings[0]


@pytest.mark.parametrize("stray", ["0001-01-01", "1970-01-01", "2025-03-01", "2042-03-01 10:11", "9999-12-31"])
@pytest.mark.parametrize("others", [0, 3])
def test_a_stray_date_is_named_and_set_aside(stray, others):
    panel, survey = load(daily(), counting([pd.Timestamp(stray)]), *(daily(str(n)) for n in range(others)))
    assert values(panel)["a"] == list(range(40))
    assert next_times(survey, 1) == [pd.Timestamp("2024-03-11")]
    assert stray in survey.warnings[0]
    assert counts(panel, "set_aside")["a"] == 1


@pytest.mark.parametrize(("start", "readings"), [("1900-01-01", 12), ("1970-01-01", 288), ("2199-01-01", 12)])
@pytest.mark.parametrize("length", [2000, 30_000])
def test_the_readings_of_a_reset_clock_are_named_and_set_aside(start, readings, length):
    reset = counting(pd.date_range(start, periods=readings, freq="5min"))
    panel, survey = load(daily(days=length, freq="5min"), reset)
    assert (len(panel.targets), survey.repairs["set_aside"]) == (length, readings)
    assert f"{readings} from {start} to {start}" in survey.warnings[0]


@pytest.mark.parametrize(("days", "end"), [(20, "1990-01-01"), (3, "2023-01-15")])
def test_a_short_series_from_long_ago_is_no_stray(days, end):
    panel, _ = load(daily(days=200), daily("old", days, end), origin="per_series")
    assert values(panel)["old"] == list(range(days))


def test_an_empty_row_at_a_stray_date_allocates_nothing():
    stray = counting([pd.Timestamp("1900-01-01"), pd.Timestamp("2200-01-01")]).assign(y=np.nan)
    assert len(load(daily(freq="min"), stray)[0].targets) == 40


def test_a_restart_that_all_series_share_is_no_stray_but_is_named():
    parts = [daily(name, 400) for name in "abc"] + [daily(name, 1, "2024-05-01") for name in "abc"]
    _, survey = load(*parts)
    assert next_times(survey, 1) == [pd.Timestamp("2024-05-02")]
    assert "follows a gap" in survey.warnings[0]


def test_the_champions_calendar_is_used_where_the_data_fits_it():
    known = load(daily())[1].calendar
    assert load(daily(days=1), calendar=known)[1].calendar == known
    assert load(daily(days=12, freq="B"), calendar=known)[1].calendar == known
    assert load(daily(freq="W-SUN"), calendar=known)[1].calendar.frequency == "W-SUN"
    assert load(daily(freq="h"), calendar=known)[1].calendar.frequency == "h"
