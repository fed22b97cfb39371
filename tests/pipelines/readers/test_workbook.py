from datetime import date, datetime, time

import openpyxl
import pandas as pd
import pytest
from pyarrow.fs import LocalFileSystem

from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.readers.formats.workbook import Workbook
from nightcast.pipelines.readers.layout.header import find_header
from tests.pipelines.ingest.inputs import assert_same, daily, init_and_load, load, load_files, next_times, values


def rows_of(frame):
    return [list(frame.columns), *frame.astype(object).to_numpy().tolist()]


def save(folder, merged=(), **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    for cells in merged:
        sheet.merge_cells(cells)
    book.save(folder / "in.xlsx")
    return folder / "in.xlsx"


def test_the_table_is_found_among_titles_notes_and_other_sheets(tmp_path):
    frame = pd.concat([daily(7, level=0.125), daily(12)])
    about = [["Field", "Meaning"], *[["y", "Units sold"]] * 200]
    path = save(tmp_path, ["A1:C1"], About=about, Sales=[["Sales"], [], *rows_of(frame), [], ["Source: tills"]])
    assert_same(load_files(tmp_path)[0], load(frame)[0])
    data, said, panel, _ = init_and_load(path)
    assert data.sheet == ["Sales"] and "Other sheets, for `data.sheet`: About." in said
    assert_same(panel, load(frame)[0])


def test_a_key_chooses_among_sheets_that_are_alike(tmp_path):
    path = save(tmp_path, Actual=rows_of(daily(days=2)), Budget=rows_of(daily(days=2, level=10)))
    with pytest.raises(InputError, match=r"Actual, Budget\. Set `data\.sheet`"):
        load_files(path)
    with pytest.raises(InputError, match="Did you mean `Budget`"):
        load_files(path, sheet="Budgte")
    assert values(load_files(path, sheet="budget")[0]) == {"a": [10, 11]}
    assert values(load_files(path, sheet=["Actual", "Budget"], id="sheet")[0]) == {"Actual": [0, 1], "Budget": [10, 11]}


def test_init_joins_sheets_that_continue_each_other(tmp_path):
    frame = daily(days=100)
    path = save(tmp_path, **{"2023": rows_of(frame[:30]), "2024": rows_of(frame[30:])})
    data, _, panel, _ = init_and_load(path)
    assert data.sheet == ["2023", "2024"] and panel.targets[:, 0].tolist() == list(range(100))


def test_real_numbers_keep_their_value_beside_numbers_typed_with_a_comma(tmp_path):
    path = save(tmp_path, Data=rows_of(daily(days=5).assign(y=[1.234, "2,5", "1.000,5", "#N/A", -3])))
    assert values(load_files(path)[0])["a"] == [1.234, 2.5, 1000.5, None, -3]


def test_an_id_that_is_a_number_keeps_its_spelling_beside_others_that_are_text(tmp_path):
    path = save(tmp_path, Data=[["id", 2021, 2022], [1.1, 1, 2], ["1.1a", 3, 4], [2, 5, 6]])
    assert values(load_files(path, layout="wide")[0]) == {"1.1": [1, 2], "1.1a": [3, 4], "2": [5, 6]}


def test_a_label_merged_over_rows_holds_for_each(tmp_path):
    rows = [["region", "shop", 2021, 2022], ["N", "a", 1, 2], [None, "b", 3, 4], ["S", "a", 5, 6]]
    panel, _ = load_files(save(tmp_path, ["A2:A3"], Data=rows), layout="wide", id=["region", "shop"])
    assert values(panel) == {("N", "a"): [1, 2], ("N", "b"): [3, 4], ("S", "a"): [5, 6]}


def test_cells_of_dates_and_of_times_of_day_are_read_to_the_second(tmp_path):
    rows = [[date(2024, 1, 31), time(hour), datetime(2024, 1, 31, hour, 59, 59, 998_000), hour] for hour in range(23)]
    path = save(tmp_path, Data=[["day", "clock", "drifted", "y"], *rows])
    assert next_times(load_files(path, id=[], time=["day", "clock"])[1], 1) == [pd.Timestamp("2024-01-31 23:00")]
    assert next_times(load_files(path, id=[], time="drifted")[1], 1) == [pd.Timestamp("2024-02-01")]


def test_dates_that_a_spreadsheet_half_converted_are_refused(tmp_path):
    frame = daily(days=60)
    cells = [date(day.year, day.day, day.month) if day.day < 13 else f"{day:%d/%m/%Y}" for day in frame["time"]]
    with pytest.raises(InputError, match="swapped day and month"):
        load_files(save(tmp_path, Data=rows_of(frame.assign(time=cells))))


def test_a_csv_file_is_not_read_once_for_each_sheet(tmp_path):
    daily().to_csv(tmp_path / "in.csv")
    with pytest.raises(InputError, match="no workbook"):
        load_files(tmp_path, sheet=["2023", "2024"])


@pytest.mark.parametrize("stray", ["Z1048576", "XFD1", "XFD3", "ZZ20", "XFD1048576"])
def test_a_stray_cell_far_off_costs_no_cells_between(tmp_path, stray):
    path = save(tmp_path, ["A4:A43"], Sales=[["Sales"], [], *rows_of(daily())])
    book = openpyxl.load_workbook(path)
    book["Sales"][stray] = "x"
    book.save(path)
    sheet = Workbook(LocalFileSystem(), str(path), find_header).book.get_sheet_by_name("Sales")
    assert sheet.height < 50 and sheet.width < 30
    assert_same(load_files(path)[0], load(daily())[0])


def test_a_wide_table_keeps_its_columns_beside_a_stray_cell(tmp_path):
    frame = pd.concat([daily("a", 800), daily("b", 800, level=5)])
    path = save(tmp_path, Sales=rows_of(frame.pivot(index="id", columns="time", values="y").reset_index()))
    book = openpyxl.load_workbook(path)
    book["Sales"]["XFD2"] = "x"
    book.save(path)
    assert_same(load_files(path, layout="wide")[0], load(frame)[0])
