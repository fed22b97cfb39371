"""Exports of banks, statistics offices, tills and meters, read with the config that `init` writes."""

import numpy as np
import pandas as pd
import pytest

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from tests.panels import config_for
from tests.pipelines.ingest.inputs import counts, daily, init_and_load, load, load_files, next_times, values

MONTHS = pd.date_range("2015-01-01", periods=60, freq="MS")
GERMAN = [
    "Januar",
    "Februar",
    "März",
    "April",
    "Mai",
    "Juni",
    "Juli",
    "August",
    "September",
    "Oktober",
    "November",
    "Dezember",
]


def init(folder, lines):
    text = lines.to_csv(index=False) if isinstance(lines, pd.DataFrame) else "\n".join(lines) + "\n"
    (folder / "in.csv").write_text(text, "utf-8")
    return init_and_load(folder / "in.csv")


@pytest.mark.parametrize("marker", ["ND", "n.d.", "closed"])
def test_descriptions_and_a_frequent_marker_cost_no_column(tmp_path, marker):
    lines = ["Series Description,Short,Long", "Unit:,Percent,Percent", "Multiplier:,1,1", "Identifier:,H15/A,H15/B"]
    lines += [f"{month:%Y-%m},{n}.5,{marker if n < 35 else n}" for n, month in enumerate(MONTHS)]
    data, _, panel, _ = init(tmp_path, lines)
    assert data.targets == ["Short", "Long"]
    np.testing.assert_array_equal(panel.targets[:, 0], np.arange(60) + 0.5)
    np.testing.assert_array_equal(panel.targets[:, 1], [np.nan] * 35 + list(range(35, 60)))


def test_a_stated_marker_holds_in_any_letter_case():
    assert values(load(daily(days=4).assign(y=["5", "ND", "nd", "7"]), missing="Nd")[0])["a"] == [5, None, None, 7]


@pytest.mark.parametrize("padding", ["", ";;;"])
@pytest.mark.parametrize("parts", [GERMAN, range(1, 13), ["Q1", "Q2", "Q3", "Q4"]])
def test_a_year_and_its_parts_need_no_headings(tmp_path, parts, padding):
    times = [f"{year};{part}" for year in range(2010, 2020) for part in parts]
    lines = [f"Tabelle: 61111-0002{padding}", "Preise;;;", ";;Preisindex;Veränderung", ";;2020=100;in (%)"]
    lines += [f"{time};{n},5;{'.' if n < 12 else '+0,3'}" for n, time in enumerate(times)]
    lines += [f"2020;{parts[0]};...;...", f"______{padding}", f"Stand: 20.02.2020 / 10:00:00{padding}"]
    data, _, panel, survey = init(tmp_path, lines)
    assert (data.id, data.targets) == ([], ["Preisindex", "Veränderung"])
    assert values(panel)[None] == [n + 0.5 for n in range(len(times))]
    assert next_times(survey, 1) == [pd.Timestamp("2020-01-01")]


@pytest.mark.parametrize("finest", ["months", "quarters"])
def test_of_years_quarters_and_months_the_finest_are_read(tmp_path, finest):
    lines = ["Title,Retail sales", "CDID,J5EK", "Unit,", "Release date,14-02-2020"]
    lines += [f"{year},1200" for year in range(2010, 2020)]
    lines += [f"{month.year} Q{month.quarter},300" for month in MONTHS[::3]]
    lines += [f"{month:%Y %b},100".upper() for month in MONTHS if finest == "months"]
    _, said, panel, _ = init(tmp_path, lines)
    assert values(panel)[None] == ([100] * 60 if finest == "months" else [300] * 20)
    assert "mixes periods" in said


def test_quarters_that_change_their_spelling_are_all_read():
    times = ["2020Q1", "2020Q2", "2020-07-01", "2020-10-01", "2021-01-01"]
    assert values(load(daily(days=5).assign(time=times))[0])["a"] == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(("name", "form"), [("Transaction", "{}"), ("Receipt No", "R-{}")])
def test_the_rows_of_a_till_roll_are_counted(tmp_path, name, form):
    days = pd.date_range("2024-01-01", periods=40).repeat(6)
    frame = pd.DataFrame({"Date": days, name: [form.format(n // 2) for n in range(240)]})
    frame["Item"] = ["Tea", "Tea", "Bun"] * 80
    data, _, panel, _ = init(tmp_path, frame)
    assert values(panel) == {"Tea": [4] * 40, "Bun": [2] * 40}
    assert values(load(frame, **data.model_dump(exclude={"path"}))[0]) == values(panel)


def test_an_order_counts_on_the_day_it_was_placed(tmp_path):
    placed = pd.date_range("2024-01-01", periods=60).repeat(3)
    shipped = placed + pd.to_timedelta([0, 2, 5] * 60, "D")
    frame = pd.DataFrame({"Order ID": range(180), "Ship Date": shipped, "Order Date": placed, "Sales": [1, 2, 4] * 60})
    assert values(init(tmp_path, frame)[2]) == {None: [7] * 60}


@pytest.mark.parametrize(
    ("name", "good", "bad", "masked"),
    [("power_status", "valid", "Invalid", [3, 0]), ("Quality", "OK", "Bad", [3, 3]), ("is_valid", 1, 0, [3, 3])],
)
def test_readings_marked_invalid_are_missing(tmp_path, name, good, bad, masked):
    frame = daily().rename(columns={"y": "power (kWh)"}).assign(gas=np.arange(40) / 2)
    frame[name] = [bad if day in (5, 6, 20) else good for day in range(40)]
    data, _, panel, _ = init(tmp_path, frame)
    assert data.targets == ["power (kWh)", "gas"]
    assert np.isnan(panel.targets).sum(axis=0).tolist() == masked
    assert counts(panel, "invalid") == {"a": 3}


def test_a_status_column_must_be_there_and_its_codes_can_be_stated(tmp_path):
    frame = daily(days=3).assign(code=["0", "E7", "0"])
    assert values(load(frame, status={"y": "code"}, missing="E7")[0])["a"] == [0, None, 2]
    frame.to_parquet(tmp_path / "in.parquet")
    assert values(load_files(tmp_path, status={"y": "code"}, missing="E7")[0])["a"] == [0, None, 2]
    database = f"sqlite:///{tmp_path}/meters.db"
    frame.to_sql("readings", database)
    assert values(load_files(database, query="readings", status={"y": "code"}, missing="E7")[0])["a"] == [0, None, 2]
    with pytest.raises(InputError, match=r"data\.status"):
        load_files(tmp_path, status={"y": "state"})


def test_thousands_millions_and_billions_are_read(tmp_path):
    frame = daily().assign(y=["60.58K", "1.2M", "$3B", "950"] * 10)
    assert values(init(tmp_path, frame)[2])["a"] == [60_580, 1_200_000, 3e9, 950] * 10


def test_a_till_roll_is_joined_with_a_list_of_items(tmp_path):
    (tmp_path / "in").mkdir()
    till = pd.DataFrame({"Date": pd.date_range("2024-01-01", periods=40).repeat(3), "Receipt": range(120)})
    till.assign(Item=["Tea", "Tea", "Bun"] * 40).to_csv(tmp_path / "in" / "till.csv", index=False)
    (tmp_path / "in" / "items.csv").write_text("Item,Kind\nTea,drink\nBun,food\nJam,food\n")
    data, _, panel, _ = init_and_load(tmp_path / "in")
    assert data.static == ["Kind"]
    assert values(panel) == {"Tea": [2] * 40, "Bun": [1] * 40}


def test_a_stored_forecaster_reads_the_status_and_counts_the_rows(tmp_path):
    frame = daily().assign(state=["valid", "valid", "valid", "invalid"] * 10)
    keys = {"count": "rows", "status": {"y": "state"}, "targets": ["y", "rows"], "duplicates": "sum"}
    forecaster = fit_frame(frame, config_for(data={"id": "id", "time": "time", **keys}, horizon=3)).forecaster
    forecaster.save(tmp_path / "model")
    stored = type(forecaster).load(tmp_path / "model")
    with pytest.warns(UserWarning, match="Repairs"):
        pd.testing.assert_frame_equal(predict_frame(stored, frame), predict_frame(forecaster, frame))
