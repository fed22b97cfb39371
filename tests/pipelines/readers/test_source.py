import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from nightcast.pipelines.core import storage
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.readers.source import open_source
from tests.pipelines.ingest.inputs import assert_same, configure, daily, load, load_files, names, source_at, values

CLEAN = pd.concat([daily("Zürich", level=1000.5), daily("007", level=-3.25)], ignore_index=True)


def test_only_notes_are_left_out_for_their_name(tmp_path):
    daily("a").to_parquet(tmp_path / "license_sales.parquet")
    daily("b").to_csv(tmp_path / "manifest_counts.csv")
    for name in ("LICENSE", "LICENSE-MIT.txt", "README_first.txt", "manifest.csv", "notes.xlsx"):
        (tmp_path / name).write_text("not data")
    assert sorted(names(load_files(tmp_path)[0])) == ["a", "b"]


UNREAD = {
    "west.json": lambda frame, path: frame.to_json(path, orient="split", date_format="iso"),
    "west.jsonl": lambda frame, path: frame[:1].to_json(path, orient="records", lines=True, date_format="iso"),
    "west.xml": lambda frame, path: frame.to_xml(path, parser="etree"),
    "west.feather": pd.DataFrame.to_feather,
    "west.dat": lambda frame, path: frame.to_csv(path, sep=" "),
    "west.csv.part": lambda frame, path: frame.to_csv(path, encoding="utf-16"),
    "west.csv.zip": pd.DataFrame.to_csv,
    "west.csv.xz": pd.DataFrame.to_csv,
    "west.txt": lambda frame, path: frame.to_csv(path, header=False),
    "west.xlsx": lambda frame, path: frame.rename(columns=str.upper).add_prefix("x").to_excel(path),
    "north.xlsx": pd.DataFrame.to_excel,
}


@pytest.mark.parametrize("name", UNREAD)
def test_data_that_is_not_read_is_named(tmp_path, name):
    daily("north").to_csv(tmp_path / "north.csv")
    UNREAD[name](daily("west"), tmp_path / name)
    with pytest.raises(InputError, match=name):
        source_at(tmp_path)
    assert names(load_files(tmp_path / "*.csv")[0]) == ["north"]


def test_data_of_every_readable_format_is_read_among_notes_configs_and_copies(tmp_path):
    daily("a").to_csv(tmp_path / "a.csv")
    daily("b").to_excel(tmp_path / "b.xlsx")
    daily("c").to_csv(tmp_path / "c.txt", sep="\t")
    daily("a").to_csv(tmp_path / "a.csv.bak")
    daily("a").to_csv(tmp_path / "download.zip", compression={"method": "zip", "archive_name": "a.csv"})
    pd.DataFrame({"when": ["2024-03-01"], "what": ["Ask Ann"]}).to_excel(tmp_path / "to do.xlsx", index=False)
    pd.DataFrame({"heat": [1.5, 2.5], "time": ["2024-03-01", "2024-03-02"]}).to_excel(
        tmp_path / "w.xlsx", sheet_name="W"
    )
    with closing(sqlite3.connect(tmp_path / "plan.db")) as database:
        daily().to_sql("forecast", database)
    beside = {
        "notes.txt": "Exported on 2024-03-10 at 02:00, with 3 stores.\nAsk Ann, or Bo.\n",
        "VERSION": "1.2.3\n",
        "nightcast.yaml": "data: {time: time, targets: y}\nquantiles: [0.1, 0.5, 0.9]\n",
        "schema.json": '{"exported": "2024-03-10", "rows": 120, "columns": ["id", "time", "y"]}',
        "export.log.1": "2024-03-10,02:00:00,started\n",
    }
    for name, text in beside.items():
        (tmp_path / name).write_text(text)
    panel, _ = load_files(tmp_path, past="heat", join={"path": str(tmp_path / "w.xlsx"), "sheet": "W"})
    assert sorted(names(panel)) == ["a", "b", "c"]


def test_a_sheet_is_not_passed_over_for_lacking_a_covariate(tmp_path):
    with pd.ExcelWriter(tmp_path / "in.xlsx") as book:
        daily("a").to_excel(book, sheet_name="North")
        daily("b").assign(heat=1.5).to_excel(book, sheet_name="South")
    with pytest.raises(InputError, match=r"North, South.*data\.sheet"):
        source_at(tmp_path, past="heat")


def test_marker_files_empty_files_and_a_column_added_later_change_nothing(tmp_path):
    frame = daily().assign(heat=[np.nan] * 20 + [1.0] * 20)
    frame[:20].drop(columns="heat").to_parquet(tmp_path / "b.parquet")
    frame[20:].iloc[:, ::-1].to_parquet(tmp_path / "000000_0")
    pd.DataFrame().to_parquet(tmp_path / "none.parquet")
    (tmp_path / "_temporary").mkdir()
    for name in ("_SUCCESS", ".b.parquet.crc", "_temporary/c.parquet", "README.md"):
        (tmp_path / name).write_text("not data")
    (tmp_path / "zero.parquet").touch()
    assert_same(load_files(tmp_path, past="heat")[0], load(frame, past="heat")[0])


@pytest.mark.parametrize("ids", [[7, 2**53 + 1], ["007", "7", "a/b c"]])
def test_hive_folders_supply_ids_and_times(tmp_path, ids):
    frame = pd.concat(daily(name, 5, level=n) for n, name in enumerate(ids))
    frame.assign(time=frame["time"].dt.date).to_parquet(tmp_path, partition_cols=["id", "time"], index=False)
    assert_same(load_files(tmp_path)[0], load(frame)[0])


def test_id_types_that_differ_between_files_are_widened(tmp_path):
    daily(1).astype({"id": "int32"}).to_parquet(tmp_path / "1.parquet")
    pd.concat([daily(1), daily(2**40)]).to_parquet(tmp_path / "2.parquet")
    assert sorted(names(load_files(tmp_path)[0])) == [1, 2**40]


def test_a_glob_takes_only_what_it_matches(tmp_path):
    for path in ("2023/a.parquet", "2024/b.parquet", "2024/deep/c.parquet", "old/d.parquet"):
        (tmp_path / path).parent.mkdir(exist_ok=True)
        daily(path[-9]).to_parquet(tmp_path / path)
    for pattern, expected in {"20*/*.parquet": "ab", "20*": "abc", "**/[cd].parquet": "cd"}.items():
        assert sorted(names(load_files(tmp_path / pattern)[0])) == list(expected)


def test_the_products_own_files_beside_the_data_are_not_read(tmp_path):
    daily().to_parquet(tmp_path / "in.parquet")
    (tmp_path / "forecasts").mkdir()
    daily("forecast").to_parquet(tmp_path / "forecasts" / "0.parquet")
    assert len(open_source(configure(tmp_path).data, str(tmp_path / "forecasts")).files) == 1


@pytest.mark.parametrize(
    ("damage", "said"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "in.parquet is not a whole Parquet file: it is cut"),
        (lambda path: path.write_text("<html>"), "in.parquet is not a whole Parquet file: it starts with b'<html>"),
        (lambda path: daily().rename(columns={"y": "sales"}).to_parquet(path), "`y`.*id, time, sales.*data.targets"),
        (lambda path: daily().drop(columns="time").to_parquet(path), "`time`.*data.time"),
        (lambda path: daily()[:0].to_parquet(path), "no rows"),
        (lambda path: daily().assign(y=[[1]] * 40).to_parquet(path), "`y` holds list"),
        (lambda path: path.unlink(), "holds no Parquet or CSV"),
        (lambda path: path.rename(path.with_suffix(".csv")).write_text("id,time,y\n"), "no rows"),
        (lambda path: path.rename(path.with_suffix(".csv")).write_bytes(b"PK\x03\x04"), "Excel workbook"),
        (lambda path: (path.parent / "_delta_log").mkdir(), "Delta"),
    ],
)
def test_a_bad_source_is_refused_on_opening(tmp_path, damage, said):
    daily().to_parquet(tmp_path / "in.parquet")
    damage(tmp_path / "in.parquet")
    with pytest.raises(InputError, match=said):
        source_at(tmp_path)


def test_the_fingerprint_changes_with_the_files(tmp_path):
    daily().to_parquet(tmp_path / "1.parquet")
    before = source_at(tmp_path).fingerprint
    assert source_at(tmp_path).fingerprint == before
    daily("b").to_parquet(tmp_path / "2.parquet")
    assert source_at(tmp_path).fingerprint != before


def test_s3_is_read_and_its_credentials_stay_out_of_messages(s3):
    storage.write_parquet(storage.join(s3, "in", "1.parquet"), pa.Table.from_pandas(CLEAN[:50]))
    storage.write_bytes(storage.join(s3, "in", "2.csv"), CLEAN[50:].to_csv(index=False).encode())
    assert_same(load_files(storage.join(s3, "in"))[0], load(CLEAN)[0])
    with pytest.raises(InputError, match="nothing at") as caught:
        load_files(storage.join(s3, "elsewhere"))
    assert "hunter2" not in str(caught.value)


def test_opening_a_source_imports_nothing_heavy():
    code = "import sys, nightcast.pipelines.starter.init; print({'ray', 'torch', 'mlflow'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("seed", range(8))
def test_shuffling_rows_splitting_files_and_renaming_ids_change_nothing(tmp_path, seed):
    random = np.random.default_rng(seed)
    frame = pd.concat(daily(f"s{n}", random.integers(1, 60)) for n in range(12)).sample(
        frac=1.5, replace=True, random_state=seed
    )
    frame = frame.assign(y=random.normal(size=len(frame)), wind=random.choice(["N", "S"], len(frame)))
    frame = frame.assign(y=frame["y"].mask(random.random(len(frame)) < 0.1), size=random.integers(3, size=len(frame)))
    keys = {"past": "wind", "static": "size", "absent": "missing", "duplicates": ["mean", "sum"][seed % 2]}
    panel, survey = load(frame, **keys)

    shuffled = frame.sample(frac=1, random_state=seed + 100)
    for number, part in shuffled.groupby(random.integers(5, size=len(frame))):
        table = pa.Table.from_pandas(part[random.permutation(part.columns)], preserve_index=False)
        pq.write_table(table, tmp_path / f"{number}.parquet", row_group_size=int(random.integers(5, 100)))
    split, split_survey = load_files(tmp_path, **keys)
    assert_same(split, panel)
    assert split_survey == survey

    renamed, _ = load(shuffled.assign(id=shuffled["id"].str[1:].astype(int)), **keys)
    assert {f"s{name}": row for name, row in values(renamed).items()} == values(panel)
