import numpy as np
import pandas as pd
import pytest

from nightcast import InputError
from nightcast.pipelines.core.data_config import DataConfig, Scope
from nightcast.pipelines.forecast.inputs.side_table import SideTable
from nightcast.pipelines.ingest.frame import ingest_frame
from nightcast.pipelines.readers.frame import read_frame

DATA = DataConfig(path="", id=["item", "store"], time="day", targets="y", static=["region", "size"])
SERIES = [("007", 1, "north", 1.5), ("007", 2, "south", 2), ("7", 1, "north", 1.5), ("a", 2, "south", 2)]


def read(path, series=SERIES):
    """The table, the survey, and the series that each row names when every series lies in a block of its own."""
    days = pd.DataFrame({"day": pd.date_range("2024-03-01", periods=20), "y": 1.0})
    frame = pd.DataFrame(series, columns=[*DATA.id, *DATA.static]).merge(days, how="cross")
    panel, survey = ingest_frame(frame, Scope(DATA))
    table = SideTable.read(str(path), "edits", ["day", "y"], DATA, read_frame(frame, DATA)[1])
    blocks = [panel.take(np.array([place])) for place in range(len(panel))]
    selection = table.selection(lambda work: [work(block) for block in blocks])
    named = [set() for _ in range(len(table))]
    for block in blocks:
        for row in selection.pairs(block)[0]:
            named[row].add("/".join(str(ids[0]) for ids in block.ids.values()))
    assert selection.counts.tolist() == [len(each) for each in named]
    return table, survey, named


def test_rows_name_series_by_some_ids_or_by_static_columns(tmp_path):
    text = "Item;Store;region;size;y\n007;;;;1,5\n;2.0;;;\n;;north;;\n;;;;\n7;1;;;\n A;;;2;\n;;;1,5;\nb;;;;\n;;;;3\n"
    (tmp_path / "side.csv").write_text(text, "utf-8-sig")
    table, _, named = read(tmp_path / "side.csv")
    assert named[:4] == [{"007/1", "007/2"}, {"007/2", "a/2"}, {"007/1", "7/1"}, {"7/1"}]
    assert named[4:] == [{"a/2"}, {"007/1", "7/1"}, set(), {"007/1", "007/2", "7/1", "a/2"}]
    assert table.values("y")[0] == 1.5
    assert table.warnings == []


def test_the_closest_spelling_holds_across_blocks_and_a_blank_part_of_an_id_is_itself(tmp_path):
    (tmp_path / "side.csv").write_text("item,store\na,\nb,\n")
    series = [("a", "x", "n", 1), ("A", "y", "n", 1), ("b", "", "n", 1), ("b", "x", "n", 1)]
    assert read(tmp_path / "side.csv", series)[2] == [{"a/x"}, {"b/"}]


@pytest.mark.parametrize("ending", ["xlsx", "parquet"])
def test_typed_files_are_read_and_a_misspelt_column_is_named(tmp_path, ending):
    days = pd.to_datetime(["2024-03-21 00:00", "2024-03-22 12:00", None])
    frame = pd.DataFrame({"store": [1, None, 2], "iten": "a", "day": days, "y": [1, 2, 3], "note": "x"})
    path = tmp_path / f"side.{ending}"
    frame.to_parquet(path) if ending == "parquet" else frame.to_excel(path, index=False)
    table, survey, named = read(path)
    assert [len(each) for each in named] == [2, 4, 2]
    assert table.is_off_grid(table.instants(["day"]), survey.calendar).tolist() == [False, True, False]
    assert "not read: `iten`." in table.warnings[0]


def test_a_table_may_be_a_header_alone_and_a_missing_one_names_its_key(tmp_path):
    with pytest.raises(InputError, match="Check `edits`"):
        read(tmp_path / "side.csv")
    (tmp_path / "side.csv").write_text("item,day,y\n")
    table, _, named = read(tmp_path / "side.csv")
    assert named == table.values("y").tolist() == table.instants(["day"]).tolist() == []
