"""Files as grid operators, statistics offices and laboratories write them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.readers.cells.dates import NO_TIME, parse_times
from tests.pipelines.ingest.inputs import (
    assert_same,
    counting,
    daily,
    init_and_load,
    load,
    load_files,
    next_times,
    values,
)

QUARTER_HOURS = pd.date_range("2024-01-12", periods=200, freq="15min")


def as_ranges(starts, length, start_form, end_form):
    return starts.strftime(start_form) + (starts + pd.Timedelta(length)).strftime(end_form)


@pytest.mark.parametrize(
    ("start", "end", "zone"),
    [
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M", None),
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M (CET/CEST)", None),
        ("%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M (UTC)", "UTC"),
        ("%d/%m/%Y %H:%M:%S (CET)", " - %d/%m/%Y %H:%M:%S (CET)", None),
        ("%d.%m.%y %H:%M", "-%d.%m.%y %H:%M", None),
        ("%m/%d/%Y %I:%M %p", " to %m/%d/%Y %I:%M %p", None),
        ("%d %b %Y %H:%M", " – %H:%M", None),
        ("%Y-%m-%d %H:%M", " - %H:%M", None),
        ("%Y-%m-%d %H:%M", "-%H:%M", None),
        ("%Y-%m-%dT%H:%MZ", "/%Y-%m-%dT%H:%MZ", "UTC"),
        ("%Y-%m-%dT%H:%M:%S+00:00", "/PT15M", "UTC"),
    ],
)
def test_a_range_of_times_is_its_start(start, end, zone):
    ranges = as_ranges(QUARTER_HOURS, "15min", start, end)
    panel, survey = load(counting(ranges))
    assert values(panel)["a"] == list(range(200))
    assert next_times(survey, 1) == [pd.Timestamp("2024-01-14 02:00", tz=zone)]


@pytest.mark.parametrize(
    ("start", "end"), [("%Y-%m-%d", "/%Y-%m-%d"), ("%d.%m.%Y", "-%d.%m.%Y"), ("%b %d, %Y", " - %b %d, %Y")]
)
def test_a_range_of_days_is_its_start_down_the_rows_or_across_the_columns(start, end):
    mondays = pd.date_range("2024-01-01", periods=20, freq="7D")
    frame = counting(as_ranges(mondays, "6D", start, end))
    wide = frame.pivot_table("y", "id", "time", sort=False).reset_index()
    for panel, survey in (load(frame), load(wide, layout="wide")):
        assert values(panel)["a"] == list(range(20))
        assert next_times(survey, 1) == [pd.Timestamp("2024-05-20")]


def test_a_range_whose_start_has_no_year_is_not_read():
    assert parse_times(pa.array(["Jan 15 - Jan 21, 2024"]), None).wall[0] == NO_TIME


def test_an_offset_is_not_the_end_of_a_range():
    times = pd.date_range("2024-03-09", periods=72, freq="h", tz="America/New_York")
    _, survey = load(counting([time.isoformat(" ", "minutes") for time in times]))
    assert next_times(survey, 1) == [times[-1] + pd.Timedelta("1h")]


@pytest.mark.parametrize(("start", "end"), [("%H:%M", "-%H:%M"), ("%H", "\xa0-\xa0%H")])
def test_a_range_of_hours_beside_a_date_is_found(tmp_path, start, end):
    hours = pd.date_range("2024-01-12", periods=96, freq="h")
    frame = pd.DataFrame({"Date": hours.date, "Hours": as_ranges(hours, "1h", start, end), "Price": np.arange(96) / 2})
    frame.to_csv(tmp_path / "in.csv", index=False)
    data, _, panel, survey = init_and_load(tmp_path / "in.csv")
    assert data.time == ["Date", "Hours"]
    assert panel.targets[:, 0].tolist() == frame["Price"].tolist()
    assert next_times(survey, 1) == [pd.Timestamp("2024-01-16")]


def test_a_grid_operators_year_so_far_ends_at_its_last_value(tmp_path):
    ranges = as_ranges(QUARTER_HOURS, "15min", "%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M")
    cells = ["N/A", "n/e", *map(str, range(1002, 1096)), *["-"] * 104]
    frame = pd.DataFrame({"MTU (CET/CEST)": ranges, "Area": "BZN|FR", "Load [MW] - BZN|FR": cells, "Marine": "n/e"})
    frame.to_csv(tmp_path / "in.csv", index=False, quoting=1)
    data, _, panel, survey = init_and_load(tmp_path / "in.csv")
    assert data.targets == ["Load [MW] - BZN|FR"]
    assert values(panel)[None][-94:] == list(range(1002, 1096))
    assert next_times(survey, 1) == [pd.Timestamp("2024-01-13")]


@pytest.mark.parametrize(
    ("labels", "following"),
    [
        ([f"2023-{month:02}" for month in range(1, 9)], "2023-09-01"),
        ([f"2023M{month:02}" for month in range(8, 0, -1)], "2023-09-01"),
        ([f"2023M03D{day:02}" for day in range(1, 9)], "2023-03-09"),
        ([f"{2022 + index // 4}-Q{index % 4 + 1}" for index in range(8)], "2024-01-01"),
        ([f"{2020 + index // 2}-S{index % 2 + 1}" for index in range(8)], "2024-01-01"),
        ([str(year) for year in range(2016, 2024)], "2024-01-01"),
    ],
)
def test_a_statistics_offices_table_gives_each_number_its_value(tmp_path, labels, following):
    lines = [
        "freq,unit,geo\\TIME_PERIOD\t" + " \t".join(labels),
        "M,NR,AT\t1.5 \t: \t3 b\t: c\t-5.25 ep\t: @C\t0 n\t8 bdu",
        "M,NR,BE\t10 p\t20 p\t30 p\t40 p\t50 p\t60 p\t70 p\t80 p",
    ]
    (tmp_path / "in.tsv").write_text("\n".join(lines) + "\n")
    _, _, panel, survey = init_and_load(tmp_path / "in.tsv")
    order = 1 if labels == sorted(labels) else -1
    assert values(panel) == {
        "M,NR,AT": [1.5, None, 3, None, -5.25, None, 0, 8][::order],
        "M,NR,BE": list(range(10, 90, 10))[::order],
    }
    assert next_times(survey, 1) == [pd.Timestamp(following)]


def test_the_separator_is_judged_on_whole_lines(tmp_path):
    """The lines are so long that the bytes which are judged end within one, after its commas."""
    days = pd.date_range("2023-01-01", periods=300).strftime("%Y-%m-%d")
    lines = ["unit,geo\\time\t" + "\t".join(days)]
    lines += [f"NR,R{row}" + f"\t{1_000_000 + row} p" * 300 for row in range(100)]
    (tmp_path / "in.tsv").write_text("\n".join(lines) + "\n")
    panel = init_and_load(tmp_path / "in.tsv")[2]
    assert values(panel) == {f"NR,R{row}": [1_000_000 + row] * 300 for row in range(100)}


def test_flags_in_brackets_or_without_a_space_are_dropped():
    frame = daily(days=5).assign(y=["1,200.5 (p)", "7 [e]", "123r", "4*", "55.5E"])
    assert values(load(frame)[0])["a"] == [1200.5, 7, 123, 4, 55.5]


@pytest.mark.parametrize("text", ["5 k", "5 m", "5 M", "5m", "1.2 B", "1.2 bn", "5 (m)", "5 kg", "50p"])
def test_a_multiple_or_a_unit_is_no_flag(text):
    with pytest.raises(InputError, match="not a number"):
        load(daily(days=3).assign(y=["1", text, "3"]))


def test_a_few_codes_with_letters_stay_categories_and_flagged_amounts_are_numbers():
    frame = daily().assign(screen=["720p", "1080p"] * 20, index=[f"{100 + day} p" for day in range(40)])
    assert load(frame, past=["screen", "index"])[1].categorical == {"screen"}


@pytest.mark.parametrize("header", ["id,time,y", "# id,time,y"])
def test_more_comments_than_rows_hide_no_header(tmp_path, header):
    comments = '# Use of these data: "free, but cite\n#\n' + "# a line; of text\n" * 250 + "# Ask Ann, Bo, or Cy\n"
    rows = daily(days=20).to_csv(index=False, header=False)
    (tmp_path / "in.csv").write_text(f"{comments}{header}\n{rows}")
    data, _, panel, _ = init_and_load(tmp_path / "in.csv")
    assert (data.time, data.targets) == (["time"], ["y"])
    assert panel.targets[:, 0].tolist() == list(range(20))


def test_a_row_of_totals_under_years_and_months_is_set_aside(tmp_path):
    (tmp_path / "in.csv").write_text("year,month,y\n2024,1,5\n2024,2,6\n2024,3,7\nTotal,6,18\n")
    panel, survey = load_files(tmp_path, id=[], time=["year", "month"])
    assert values(panel) == {None: [5, 6, 7]}
    assert survey.repairs["set_aside"] == 1


def test_times_marked_cet_are_not_taken_to_be_in_another_zone():
    frame = counting(as_ranges(QUARTER_HOURS, "15min", "%d.%m.%Y %H:%M", " - %d.%m.%Y %H:%M (CET/CEST)"))
    assert_same(load(frame, timezone="Europe/Paris")[0], load(counting(QUARTER_HOURS.tz_localize("CET")))[0])
    with pytest.raises(InputError, match=r"in CET.*data\.timezone"):
        load(frame, timezone="UTC")


def with_notes(notes):
    lines = daily(days=300).to_csv(index=False).splitlines()
    return "".join(f"{line},{notes.get(number, 'note')}\n" for number, line in enumerate(lines))


@pytest.mark.parametrize("second", ['"small', '12" pipe', 'pipe 12"', '"'])
@pytest.mark.parametrize("row", [3, 250])
def test_rows_between_two_stray_quotes_are_named(tmp_path, second, row):
    (tmp_path / "in.csv").write_text(with_notes({2: '"big', row: second}))
    with pytest.raises(InputError, match=rf"2023-05-17,1.0,\"big.*,{row - 1}.0,"):
        load_files(tmp_path)


@pytest.mark.parametrize("closing", ['"a,', 'a",'])
def test_rows_between_stray_quotes_in_the_first_column_are_named(tmp_path, closing):
    lines = with_notes({}).splitlines()
    lines[5] = '"' + lines[5]
    lines[9] = lines[9].replace("a,", closing)
    (tmp_path / "in.csv").write_text("\n".join(lines))
    with pytest.raises(InputError, match=r"in\.csv.*quote in the line '\"a,2023-05-20"):
        load_files(tmp_path)


@pytest.mark.parametrize("note", ["x" * 140_000, '"' + "x,\n" * 100_000 + '"'], ids=["plain", "quoted"])
@pytest.mark.parametrize("row", [1, 250])
def test_a_very_long_cell_loses_no_row(tmp_path, note, row):
    (tmp_path / "in.csv").write_text(with_notes({row: note}))
    daily("b").to_csv(tmp_path / "other.csv")
    assert_same(load_files(tmp_path)[0], load(daily(days=300), daily("b"))[0])


@pytest.mark.parametrize("row", [0, 1])
def test_a_stray_quote_above_long_lines_hides_no_file(tmp_path, row):
    (tmp_path / "in.csv").write_text(with_notes(dict.fromkeys(range(301), "x" * 1000) | {row: '"big'}))
    daily("b").to_csv(tmp_path / "other.csv")
    with pytest.raises(InputError, match=r"in\.csv.*quote"):
        load_files(tmp_path)


@pytest.mark.parametrize("note", ['12" pipe', '"Called on\n2024-03-01, then, later, again\nat 9, 10"'])
def test_inch_marks_and_notes_over_lines_lose_no_row(tmp_path, note):
    (tmp_path / "in.csv").write_text(with_notes({2: note, 9: note}))
    assert_same(load_files(tmp_path)[0], load(daily(days=300))[0])


FULLWIDTH = {code: code + 0xFEE0 for code in range(ord("%"), ord("9") + 1)}


@pytest.mark.parametrize("time", [["time"], ["year", "month", "day"]])
def test_fullwidth_digits_are_digits_but_an_id_stays_as_written(time):
    frame = daily("07", level=-3.5).assign(share=[f"{day}%" for day in range(40)])
    frame = frame.assign(**{part: getattr(frame["time"].dt, part) for part in ("year", "month", "day")})
    typed = frame.astype(str).map(lambda text: text.translate(FULLWIDTH))
    panel, survey = load(typed, time=time, past="share")
    assert values(panel) == {"07".translate(FULLWIDTH): frame["y"].tolist()}
    assert panel.covariates[:, 0] == pytest.approx(np.arange(40) / 100)
    assert next_times(survey, 1) == [pd.Timestamp("2024-03-11")]


@pytest.mark.parametrize("text", ["5²", "5²".translate(FULLWIDTH), "1½"])
def test_a_power_or_a_fraction_is_no_digit(text):
    with pytest.raises(InputError, match="not a number"):
        load(daily(days=3).assign(y=["1", text, "3"]))
