import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from tests.pipelines.ingest.inputs import counting, init_and_load, load, next_times, values


@pytest.mark.parametrize(
    "counts", [range(1, 101), range(-5, 5), range(0, 30_000, 10), range(1, 5000), range(10**6, 10**6 + 9)]
)
@pytest.mark.parametrize("kind", [int, float, str])
def test_a_count_is_continued(counts, kind):
    panel, survey = load(counting([kind(count) for count in counts]))
    calendar, ahead = survey.calendar, survey.origin + np.array([1, 2])
    assert calendar.times(ahead).to_pylist() == [counts[-1] + counts.step, counts[-1] + 2 * counts.step]
    assert calendar.steps(calendar.times(ahead)).tolist() == ahead.tolist()
    assert (calendar.has_dates, calendar.cycles, len(panel.targets)) == (False, {}, len(counts))


def test_a_count_has_gaps_and_an_as_of_but_no_frequency():
    frame = counting([1, 2, 4, 5, 6])
    assert values(load(frame, as_of="5")[0])["a"] == [0, 1, None, 2, 3]
    with pytest.raises(InputError, match=r"Remove `data\.frequency`"):
        load(frame, frequency="D")


def test_faulty_dates_are_no_count():
    with pytest.raises(InputError, match="not a date"):
        load(counting([100 * year + week for year in (2020, 2021) for week in range(1, 53)]))


def test_init_finds_a_count(tmp_path):
    pd.concat(counting(range(1, 61), name) for name in "ab").rename(columns={"time": "t"}).to_csv(tmp_path / "in.csv")
    data, _, _, survey = init_and_load(tmp_path / "in.csv")
    assert (data.id, data.time, data.targets, survey.origin_label) == (["id"], ["t"], ["y"], "step 60")


def test_a_year_and_a_month_may_be_written_with_a_point():
    frame = counting(range(12)).assign(year="2023.0", month=[f"{month}.0" for month in range(1, 13)])
    assert next_times(load(frame, time=["year", "month"])[1], 1) == [pd.Timestamp("2024-01-01")]


def weeks(first, count):
    """Numbered by the year of each week's fourth day."""
    middle = pd.date_range(first, periods=count, freq="7D") + pd.Timedelta(days=3)
    return counting(range(count)).drop(columns="time").assign(year=middle.year, week=(middle.day_of_year - 1) // 7 + 1)


@pytest.mark.parametrize("first", ["2013-01-06", "2015-01-04", "2013-01-07", "2015-01-05"])
@pytest.mark.parametrize("joined", [False, True])
def test_the_weeks_that_occur_tell_sunday_weeks_from_iso_weeks(tmp_path, first, joined):
    frame = weeks(first, 120)
    frame = frame.assign(epiweek=100 * frame.pop("year") + frame.pop("week")) if joined else frame
    frame.to_csv(tmp_path / "in.csv", index=False)
    _, _, panel, survey = init_and_load(tmp_path / "in.csv")
    assert panel.targets[:, 0].tolist() == list(range(120)) and not survey.warnings
    assert next_times(survey, 1) == [pd.Timestamp(first) + pd.Timedelta(weeks=120)]


def test_a_key_settles_weeks_that_could_be_either():
    frame, keys = weeks("2017-01-01", 100), {"time": ["year", "week"]}
    assert next_times(load(frame, **keys)[1], 1) == [pd.Timestamp("2018-12-03")]
    named = load(frame.rename(columns={"week": "mmwr_week"}), time=["year", "mmwr_week"])
    assert next_times(named[1], 1) == [pd.Timestamp("2018-12-02")]
    with pytest.raises(InputError, match=r"In 2026.*six days later.*data\.weeks"):
        load(weeks("2026-01-04", 30), **keys)
    assert next_times(load(frame, weeks="sunday", **keys)[1], 1) == [pd.Timestamp("2018-12-02")]
    with pytest.raises(InputError, match="2014 has no week 53"):
        load(weeks("2014-01-05", 60), weeks="iso", **keys)


def periods(first, days, frequency="30min", zone=None):
    end = pd.Timestamp(first) + pd.Timedelta(days=days)
    frame = counting(pd.date_range(first, end, freq=frequency, tz=zone, inclusive="left"))
    frame["date"] = frame["time"].dt.strftime("%Y-%m-%d")
    return frame.assign(period=frame.groupby("date").cumcount() + 1).drop(columns="time")


@pytest.mark.parametrize(("frequency", "stated"), [("30min", None), ("15min", None), ("30min", "30min"), ("8h", "8h")])
@pytest.mark.parametrize("base", [0, 1])
def test_a_date_and_a_period_are_one_time(frequency, stated, base):
    frame = periods("2024-01-01", 5, frequency)
    panel, survey = load(frame.assign(period=frame["period"] - 1 + base), time=["date", "period"], frequency=stated)
    assert values(panel)["a"] == list(range(len(frame)))
    assert (survey.calendar.frequency, next_times(survey, 1)) == (frequency, [pd.Timestamp("2024-01-06")])


@pytest.mark.parametrize(("first", "missing", "conflicts"), [("2024-03-29", 2, 0), ("2024-10-25", 2, 2)])
def test_days_of_46_and_50_half_hours_are_exact_with_a_zone_and_counted_without(tmp_path, first, missing, conflicts):
    frame = periods(first, 5, zone="Europe/London")
    panel, _ = load(frame, time=["date", "period"], timezone="Europe/London")
    assert values(panel)["a"] == list(range(len(frame)))

    frame.to_csv(tmp_path / "in.csv", index=False)
    data, said, panel, survey = init_and_load(tmp_path / "in.csv")
    assert data.time == ["date", "period"] and "data.timezone" in said
    assert (survey.series, survey.repairs["missing"], survey.repairs["conflicts"]) == (1, missing, conflicts)
    assert panel.targets[2 * 48 + 4 :, 0].tolist() == list(range(len(frame)))[-(3 * 48 - 4) :]


@pytest.mark.parametrize("keys", [{}, {"frequency": "MS"}, {"frequency": "M", "aggregate": "sum"}])
def test_retail_periods_are_refused_without_advice_to_bin_them(keys):
    times = pd.Timestamp("2021-01-31") + pd.to_timedelta(np.cumsum([4, 4, 5] * 12), "W")
    with pytest.raises(InputError, match="4-4-5") as caught:
        load(counting(times), **keys)
    assert "aggregate" not in str(caught.value)


def test_third_fridays_are_months_and_no_retail_periods():
    assert next_times(load(counting(pd.date_range("2022", "2024", freq="WOM-3FRI")))[1], 1) == [
        pd.Timestamp("2024-01-19")
    ]
