import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.pipelines.ingest.inputs import assert_same, configure, counting, daily, load, load_files, next_times, values


def written(frame, form):
    return frame.assign(time=frame["time"].dt.strftime(form))


@pytest.mark.parametrize("kind", ["timestamp[s]", "timestamp[ms]", "timestamp[ns]", "date32", "date64"])
def test_every_arrow_time_type_gives_the_same_panel_and_is_given_back(kind):
    frame = daily()
    times = pa.array(frame["time"]).cast(pa.type_for_alias(kind))
    panel, survey = load(frame.assign(time=pd.arrays.ArrowExtensionArray(times)))
    assert_same(panel, load(frame)[0])
    assert survey.calendar.times(panel.steps()).equals(times)


@pytest.mark.parametrize(("form", "frequency"), [("%Y%m%d", "D"), ("%Y%m", "MS"), ("%Y", "YS"), ("%Y%m%d%H", "h")])
def test_integer_times_are_read_and_given_back_as_integers(form, frequency):
    frame = daily(freq=frequency)
    digits = written(frame, form).astype({"time": "int64"})
    panel, survey = load(digits)
    assert_same(panel, load(frame)[0])
    times = survey.calendar.times(panel.steps())
    assert times.to_pylist() == digits["time"].tolist()
    assert list(survey.calendar.steps(times)) == list(panel.steps())


@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_unix_times_are_read(unit):
    frame = daily(freq="h")
    digits = frame.assign(time=frame["time"].dt.as_unit(unit).astype("int64"))
    panel, survey = load(digits)
    assert_same(panel, load(frame)[0])
    assert survey.calendar.times(panel.steps()).to_pylist() == digits["time"].tolist()


@pytest.mark.parametrize(
    ("form", "frequency"),
    [
        *((form, "D") for form in ["%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%m/%d/%y"]),
        *((form, "D") for form in ["%d-%b-%y", "%d%b%Y", "%B %d, %Y", "%A, %d %B %Y", "%Y年%m月%d日", "%y-%m-%d"]),
        *((form, "7h") for form in ["%Y-%m-%dT%H:%M:%S.000", "%m/%d/%Y %I:%M %p", "%d.%m.%Y %H.%M", "%Y-%m-%d %H"]),
        *((form, "MS") for form in ["%Y-%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m"]),
        ("%G-W%V", "W-MON"),
    ],
)
def test_text_times_give_the_same_panel(form, frequency):
    frame = daily(days=100, freq=frequency)
    panel, survey = load(written(frame, form))
    assert_same(panel, load(frame)[0])
    assert survey.calendar.times(panel.steps()).type == pa.timestamp("us")


def test_quarters_and_spreadsheet_day_numbers_are_read():
    frame = daily(freq="QS")
    assert_same(load(frame.assign(time=frame["time"].dt.to_period("Q").astype(str)))[0], load(frame)[0])
    assert_same(load(frame.assign(time=(frame["time"] - pd.Timestamp("1899-12-30")).dt.days))[0], load(frame)[0])


def test_text_with_offsets_keeps_absolute_hours_and_local_days():
    hours = daily(days=100, end="2024-04-01", freq="h", tz="Europe/Berlin")
    _, survey = load(hours.astype({"time": str}))
    assert next_times(survey, 1) == [pd.Timestamp("2024-04-01 01:00", tz="Europe/Berlin")]
    assert survey.repairs["missing"] == 0
    days = daily(end="2024-04-10", tz="America/New_York")
    assert next_times(load(days.astype({"time": str}))[1], 1) == [pd.Timestamp("2024-04-11")]


def shop(name, zone, end="2024-04-13 23:00"):
    """Ten sales in each hour from 00:00 to 22:00, and none on Sundays."""
    times = pd.date_range("2024-03-01", end, freq="h", tz=zone)
    sales = 10.0 * ((times.hour < 23) & (times.day_of_week < 6))
    return pd.DataFrame({"id": name, "time": times.map(pd.Timestamp.isoformat), "y": sales})


@pytest.mark.parametrize(
    "zones", [["Australia/Brisbane"], ["Europe/Berlin"], ["Asia/Kolkata", "America/Los_Angeles", "Europe/London"]]
)
def test_text_with_offsets_is_summed_by_the_day_that_it_is_written_in(zones):
    panel, survey = load(*(shop(zone, zone) for zone in zones), frequency="D", aggregate="sum")
    days = pd.date_range("2024-03-01", "2024-04-13")
    assert values(panel) == {zone: list(230.0 * (days.day_of_week < 6)) for zone in zones}
    assert next_times(survey, 1) == [pd.Timestamp("2024-04-14")]


def test_an_offset_that_is_zero_until_a_later_file_is_found(tmp_path):
    for week, rows in (frame := shop("a", "Europe/London")).groupby(frame.index // 168):
        rows.to_csv(tmp_path / f"{week}.csv", index=False)
    assert set(values(load_files(tmp_path, frequency="D", aggregate="sum")[0])["a"]) == {0, 230}


@pytest.mark.parametrize("key", [{"periods": ["W"]}, {"holidays": "AU"}])
def test_hours_with_offsets_need_a_zone_where_their_day_matters(key):
    with pytest.raises(InputError, match=rf"`{next(iter(key))}` needs.*data\.timezone"):
        ingest_frame(shop("a", "Australia/Brisbane"), configure().model_copy(update=key).scope)
    for zone, keys in (("Australia/Brisbane", {"timezone": "Australia/Brisbane"}), ("UTC", {})):
        _, survey = ingest_frame(shop("a", zone), configure(**keys).model_copy(update=key).scope)
        assert survey.calendar.zone == zone


def test_dates_are_not_joined_to_the_utc_days_of_hours_with_offsets(tmp_path):
    hours = shop("a", "Australia/Brisbane")
    hours.to_csv(tmp_path / "sales.csv", index=False)
    hours[["time"]].assign(heat=1.5).to_csv(tmp_path / "hours.csv", index=False)
    daily()[["time"]].assign(heat=1.5).to_csv(tmp_path / "days.csv", index=False)
    with pytest.raises(InputError, match=r"days\.csv needs.*data\.timezone"):
        load_files(tmp_path / "sales.csv", past="heat", join=str(tmp_path / "days.csv"))
    assert (
        load_files(tmp_path / "sales.csv", past="heat", join=str(tmp_path / "hours.csv"))[0].covariates == 1.5
    ).all()


def test_the_order_of_day_and_month_is_settled_by_a_value_in_the_last_file(tmp_path):
    frame = daily(days=13, end="2024-03-13")
    written(frame[:12], "%d/%m/%Y").to_csv(tmp_path / "1.csv", index=False)
    with pytest.raises(InputError, match=r"data\.date_order"):
        load_files(tmp_path)
    assert next_times(load_files(tmp_path, date_order="mdy")[1], 1) == [pd.Timestamp("2025-01-03")]
    written(frame[12:], "%d/%m/%Y").to_csv(tmp_path / "2.csv", index=False)
    assert_same(load_files(tmp_path)[0], load(frame)[0])


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_firsts_of_months_are_settled_by_their_spacing(form):
    panel, survey = load(written(daily(freq="MS"), form))
    assert_same(panel, load(daily(freq="MS"))[0])
    assert not survey.warnings


@pytest.mark.parametrize("bad", ["2024-02-30", "31/31/2024", "week 7"])
def test_an_unreadable_time_is_named(bad):
    with pytest.raises(InputError, match=bad):
        load(written(daily(), "%Y-%m-%d"), counting([bad]))


def test_both_orders_in_one_column_are_refused():
    with pytest.raises(InputError, match="which is not a date"):
        load(written(daily(), "%d/%m/%Y"), written(daily("b"), "%m/%d/%Y"))


@pytest.mark.parametrize(
    "clock", [lambda t: t.hour, lambda t: t.time, lambda t: t.strftime("%H.%M.%S"), lambda t: t.strftime("%I %p")]
)
def test_a_date_and_a_time_of_day_make_one_time(clock):
    frame = daily(freq="h")
    panel, survey = load(frame.assign(day=frame["time"].dt.date, at=clock(frame["time"].dt)), time=["day", "at"])
    assert_same(panel, load(frame)[0])
    assert survey.time_column == "time"


@pytest.mark.parametrize(
    ("parts", "frequency"), [("year month day hour", "h"), ("year month", "MS"), ("year quarter", "QS")]
)
def test_a_date_may_come_in_parts(parts, frequency):
    frame = daily(freq=frequency)
    split = frame.assign(**{part: getattr(frame["time"].dt, part) for part in parts.split()})
    assert_same(load(split, time=parts.split())[0], load(frame)[0])


def test_units_may_differ_between_files(tmp_path):
    frame = daily()
    for number, kind in enumerate(
        [pa.timestamp("ms"), pa.timestamp("ns"), pa.date32(), pa.string(), pa.timestamp("us")]
    ):
        table = pa.Table.from_pandas(frame[number::5], preserve_index=False)
        table = table.set_column(1, "time", table["time"].cast(kind))
        pq.write_table(table, tmp_path / f"{number}.parquet", use_deprecated_int96_timestamps=number == 4)
    panel, survey = load_files(tmp_path)
    assert_same(panel, load(frame)[0])
    assert survey.calendar.times(np.array([0])).type == pa.timestamp("ns")


def test_zoned_and_naive_files_need_a_zone(tmp_path):
    daily().to_parquet(tmp_path / "1.parquet")
    daily("b", tz="Asia/Tokyo").to_parquet(tmp_path / "2.parquet")
    with pytest.raises(InputError, match=r"data\.timezone"):
        load_files(tmp_path)
    assert len(set(load_files(tmp_path, timezone="Asia/Tokyo")[0].start)) == 1


@pytest.mark.parametrize(
    ("indexed", "name"),
    [
        (lambda frame: frame.set_index(["id", "time"]), "time"),
        (lambda frame: frame.set_index("time").rename_axis(None), "index"),
        (lambda frame: frame.set_index("time").to_period("M"), "time"),
    ],
)
def test_a_pandas_index_is_a_column(tmp_path, indexed, name):
    frame = daily(freq="MS")
    indexed(frame).to_parquet(tmp_path / "in.parquet")
    assert_same(load_files(tmp_path, time=name)[0], load(frame)[0])
    assert_same(ingest_frame(indexed(frame), configure(time=name).scope)[0], load(frame)[0])


@pytest.mark.parametrize("form", ["%d/%m/%y", "%d-%m-%y", "%m/%d/%y"])
@pytest.mark.parametrize("frequency", ["D", "W-FRI"])
def test_two_digit_years_are_not_mistaken_for_days(form, frequency):
    frame = counting(pd.date_range("2023-01-01", "2023-12-31", freq=frequency))
    assert_same(load(written(frame, form))[0], load(frame)[0])
