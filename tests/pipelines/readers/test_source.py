import subprocess
import sys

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
    keys = {"past": "wind", "static": "size", "duplicates": ["mean", "sum"][seed % 2]}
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
