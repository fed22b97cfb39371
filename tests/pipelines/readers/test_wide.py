import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.outputs.predictor import Predictor
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.readers.formats import delimited
from tests.panels import config_for
from tests.pipelines.ingest.inputs import (
    assert_same,
    configure,
    counting,
    init_and_load,
    load,
    load_files,
    names,
    next_times,
    values,
)

MONTHS = pd.date_range("2022-01-01", periods=24, freq="MS")
DAYS = pd.date_range("2020-01-22", periods=40)


def long(times):
    return pd.concat([counting(times, "north", 10.5), counting(times, "south", 100)], ignore_index=True)


def wide(times, labels):
    return long(times).pivot(index="id", columns="time", values="y").set_axis(list(labels), axis=1)


def guessed(folder, text):
    (folder / "in.csv").write_text(text)
    return init_and_load(folder / "in.csv")


def assert_read_as(loaded, times):
    _, _, panel, survey = loaded
    expected, expected_survey = load(long(times))
    assert values(panel) == values(expected)
    assert next_times(survey) == next_times(expected_survey)


YEARS, QUARTERS = (pd.date_range("2001", periods=12, freq=frequency) for frequency in ("YS", "QS"))
HEADERS = {
    "iso": (DAYS, DAYS.strftime("%Y-%m-%d")),
    "day first": (DAYS, DAYS.strftime("%d.%m.%Y")),
    "digits": (DAYS, DAYS.strftime("%Y%m%d")),
    "from R": (DAYS, DAYS.strftime("X%Y.%m.%d")),
    "serial numbers": (DAYS, map(str, range(43852, 43892))),
    "half rewritten": (DAYS, [f"{d:%m/%d/%Y}" if d.day < 13 else f"{d.month}/{d.day}/20" for d in DAYS]),
    "half swapped": (DAYS, [f"{d:%Y-%d-%m}" if d.day < 13 else f"{d.month}/{d.day}/20" for d in DAYS]),
    "months": (MONTHS, MONTHS.strftime("%b-%y")),
    "months turned round": (MONTHS, MONTHS.strftime("%y-%b")),
    "months after a measure": (MONTHS, MONTHS.strftime("Units sold %B %Y")),
    "quarters": (QUARTERS, [f"Q{time.quarter} {time.year}" for time in QUARTERS]),
    "years": (YEARS, YEARS.strftime("%Y")),
    "years with notes": (YEARS, YEARS.strftime("%Y [YR%Y]")),
}


@pytest.mark.parametrize("way", HEADERS)
def test_dates_across_the_columns_are_read_as_the_long_table(tmp_path, way):
    times, labels = HEADERS[way]
    assert_read_as(guessed(tmp_path, "Sales\n\n" + wide(times, labels).to_csv() + "\nSource: tills\n"), times)


def test_subtotals_and_other_columns_are_left_out(tmp_path):
    frame = wide(MONTHS, MONTHS.strftime("%b %Y"))
    for position, name in ((12, "2022"), (12, "Total 2022"), (3, "Q1 2022"), (0, "Lat"), (20, "Margin 2023")):
        frame.insert(position, name, [7.5, 8.5])
    loaded = guessed(tmp_path, frame.to_csv())
    assert_read_as(loaded, MONTHS)
    assert not loaded[3].warnings


@pytest.mark.parametrize(("place", "name"), [(14, "Mar 2O23"), (5, "Jume 2022"), (-1, "{} prelim"), (0, "old {}")])
def test_a_time_whose_name_is_off_is_not_left_out(place, name):
    labels = list(MONTHS.strftime("%b %Y"))
    labels[place] = name.format(labels[place])
    with pytest.raises(InputError, match=f"`{labels[place]}` is not a time"):
        load(pd.DataFrame([["a", *range(len(labels))]], columns=["id", *labels]), layout="wide")


@pytest.mark.parametrize(
    ("labels", "said"),
    [
        (["2024-01-01", "2024-13-45", "2024-01-03"], "`2024-13-45` is not a time"),
        (["2024-01-01", "2024-01-02", "2024-01-02"], "Two columns"),
        (["1-Jan", "2-Jan", "3-Jan"], "no year"),
        (["1/1/24", "1/2/24", "1/3/24"], "date_order"),
        (["red", "green", "blue"], "no column is named like a time"),
    ],
)
def test_a_header_that_could_mislead_is_refused(tmp_path, labels, said):
    wide(DAYS[:3], labels).to_csv(tmp_path / "in.csv")
    with pytest.raises(InputError, match=said):
        load_files(tmp_path, layout="wide")


@pytest.mark.parametrize(
    "labels",
    [
        "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec",
        "janv. févr. mars avr. mai juin juil. août sept. oct. nov. déc.",
        "1 2 3 4 5 6 7 8 9 10 11 12",
    ],
)
def test_months_across_with_a_row_per_year_make_one_series(tmp_path, labels):
    rows = [[year, *range(12 * n, 12 * n + 12), 999] for n, year in enumerate(range(2020, 2024))]
    rows[-1][9:] = ["***"] * 5
    lines = [["Year", *labels.split(), "Annual"], *rows, ["Mean", *[5] * 13]]
    data, _, panel, survey = guessed(tmp_path, "\n".join(",".join(map(str, line)) for line in lines))
    assert (data.time, data.missing) == (["Year", "month"], ["***"])
    assert values(panel)[None] == list(range(44)) and next_times(survey, 1) == [pd.Timestamp("2023-09-01")]


@pytest.mark.parametrize(
    "labels", [[f"h{n}" for n in range(24)], [f"{n // 2:02}:{n % 2 * 30:02}" for n in range(48)], range(1, 49)]
)
def test_times_of_day_across_with_a_row_per_date_make_one_series(tmp_path, labels):
    frame = pd.DataFrame(np.arange(5 * len(labels)).reshape(5, -1), pd.Index(DAYS[:5], name="date"), labels)
    _, _, panel, survey = guessed(tmp_path, frame.to_csv())
    assert values(panel)[None] == list(range(frame.size)) and next_times(survey, 1) == [DAYS[5]]


def test_a_row_of_totals_stays_a_series(tmp_path):
    _, _, panel, _ = guessed(tmp_path, "id,2021,2022,2023\na,1,2,3\nb,4,5,6\nTotal,5,7,9\n")
    assert values(panel)["Total"] == [5, 7, 9]


def test_a_row_without_its_date_is_counted(tmp_path):
    (tmp_path / "in.csv").write_text("Year,Q1,Q2,Q3,Q4\n2021,1,2,3,4\n,5,6,7,8\n2023,9,10,11,12\nMean,5,6,7,8\n")
    panel, survey = load_files(tmp_path, layout="wide", id=[], time=["Year", "quarter"])
    assert values(panel)[None] == [1, 2, 3, 4, *[None] * 4, 9, 10, 11, 12]
    assert survey.repairs["set_aside"] == 4


def test_a_header_may_be_longer_than_the_first_bytes_that_are_read(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "HEAD", 100)
    assert_read_as(guessed(tmp_path, wide(DAYS, DAYS.strftime("%Y-%m-%d")).to_csv()), DAYS)


def test_a_count_across_the_columns_is_read_as_steps(tmp_path):
    _, _, panel, survey = guessed(tmp_path, wide(DAYS, (f"d_{n}" for n in range(1, 41))).to_csv())
    assert values(panel) == values(load(long(DAYS))[0]) and survey.origin_label == "step 40"


@pytest.mark.parametrize("corner", [("id", ""), ("", "id"), ("id", "id")])
@pytest.mark.parametrize("repeats", [False, True])
@pytest.mark.parametrize("month", ["%b", "%m"])
def test_years_over_months_are_joined_into_dates(tmp_path, corner, repeats, month):
    upper = [corner[0], *(str(time.year) if repeats or time.month == 1 else "" for time in MONTHS)]
    text = "Report\n" + ",".join(upper) + "\n" + wide(MONTHS, MONTHS.strftime(month)).rename_axis(corner[1]).to_csv()
    loaded = guessed(tmp_path, text)
    assert_read_as(loaded, MONTHS)
    assert loaded[0].id == ["id"]


@pytest.mark.parametrize("name", ["in.csv", "in.xlsx"])
@pytest.mark.parametrize("dates_on_top", [False, True])
def test_two_measures_in_a_header_of_two_rows_become_two_targets(tmp_path, name, dates_on_top):
    frame = long(DAYS).assign(visits=lambda frame: frame["y"] * 2).rename(columns={"y": "sales"})
    pivot = frame.pivot(index="id", columns="time")
    pivot = pivot.swaplevel(axis=1).sort_index(axis=1) if dates_on_top else pivot
    (pivot.to_csv if name.endswith("csv") else pivot.to_excel)(tmp_path / name)
    data, _, panel, _ = init_and_load(tmp_path / name)
    assert data.targets == ["sales", "visits"]
    assert_same(panel, load(frame, targets=data.targets)[0])


@pytest.mark.parametrize(
    ("header", "targets"),
    [
        (
            "date,North,,South,\n,sales,visits,sales,visits",
            ["North sales", "North visits", "South sales", "South visits"],
        ),
        ("Price,Close,High,Low,Open\nTicker,A,A,A,A\ndate,,,,", ["Close A", "High A", "Low A", "Open A"]),
        ("date,a,b,c,d\n,kWh,kWh,kWh,kWh", list("abcd")),
        ("date,sales 2021,sales 2022,sales 2023,sales 2024", [f"sales {year}" for year in range(2021, 2025)]),
        ("date,1,2,3,4", list("1234")),
    ],
)
def test_dates_down_the_rows_stay_a_long_table(tmp_path, header, targets):
    rows = "".join(f"\n{day:%Y-%m-%d},{n}.5,{n + 2},{n + 3},{n + 4}" for n, day in enumerate(DAYS))
    data, _, panel, _ = guessed(tmp_path, header + rows)
    assert (data.layout, data.time, data.targets) == ("long", ["date"], targets)
    assert panel.targets[-1].tolist() == [39.5, 41, 42, 43]


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_blank_part_of_a_compound_id_keeps_the_series(tmp_path, layout):
    places = [("", "Chad"), ("", "Peru"), ("", "Fiji"), ("Yukon", "Canada"), ("Quebec", "Canada")]
    frame = pd.concat(counting(DAYS, level=n).assign(province=p, country=c) for n, (p, c) in enumerate(places))
    if layout == "wide":
        frame = frame.pivot(index=["province", "country"], columns="time", values="y").reset_index()
    _, _, panel, _ = guessed(tmp_path, frame.drop(columns="id", errors="ignore").to_csv(index=False))
    assert {name: row[0] for name, row in values(panel).items()} == {place: n for n, place in enumerate(places)}


def test_an_empty_cell_is_an_absent_row_and_an_empty_row_a_series(tmp_path):
    (tmp_path / "in.csv").write_text("id,size,2021,2022,2023\nnone,1,,,\nlate,2,,5,\nfull,3,1,2,3\nA note,,,,\n")
    panel, _ = load_files(tmp_path, layout="wide", absent="zero", static="size")
    assert values(panel) == {"none": [None], "late": [5, 0], "full": [1, 2, 3]}
    assert dict(zip(names(panel), panel.static[:, 0], strict=True)) == {"none": 1, "late": 2, "full": 3}


@pytest.mark.parametrize("seed", range(6))
def test_long_wide_and_workbook_forms_give_one_forecast(tmp_path, seed):
    random = np.random.default_rng(seed)
    times = pd.date_range("2019-01-01", periods=random.integers(30, 60), freq=["D", "W-FRI", "MS"][seed % 3])
    frame = pd.concat(counting(times[random.integers(10) :], f"s{n}") for n in range(random.integers(2, 7)))
    frame = frame.assign(y=random.normal(50, 30, len(frame)).round(3)).sample(frac=0.95, random_state=seed)
    across = frame.pivot(index="id", columns="time", values="y")
    frame.to_csv(tmp_path / "long.csv", index=False)
    frame.to_excel(tmp_path / "long.xlsx", index=False, startrow=seed, startcol=seed % 2)
    across.to_excel(tmp_path / "wide.xlsx", startrow=seed)
    across.iloc[:, ::-1].rename(columns=str).to_parquet(tmp_path / "wide.parquet", row_group_size=2)
    spelling = random.choice(["%d %b %Y", "%Y/%m/%d", "%Y%m%d"])
    across.rename(columns=lambda time: time.strftime(spelling)).to_csv(tmp_path / "wide.csv", sep=";", decimal=",")

    config = config_for(data={"id": "id", "time": "time"}, horizon=3)
    forecaster = fit_frame(frame, config).forecaster
    expected = predict_frame(forecaster, frame)
    forms = [
        load_files(path, layout=path.stem, decimal="," if path.stem == "wide" else None) for path in tmp_path.iterdir()
    ]
    forms.append(ingest_frame(across, configure(layout="wide").scope))
    for panel, survey in forms:
        assert_same(panel, load(frame)[0])
        made = Predictor(forecaster, config, survey).make(panel)[0]["forecast"].to_pandas()
        pd.testing.assert_frame_equal(made, expected, check_dtype=False)
