import json
import shutil
import sys

import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.manifest import DataFile, DataFileContent

from nightcast.pipelines.core import storage
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.lifecycle.session import base_manifest
from tests.pipelines.ingest.inputs import (
    assert_same,
    configure,
    daily,
    init_and_load,
    load,
    load_files,
    source_at,
    values,
)

KEPT = pd.concat([daily("7", level=10.5), daily("a b/c%", level=20)], ignore_index=True)


def arrow(*frames):
    return pa.Table.from_pandas(pd.concat(frames).astype({"y": float}), preserve_index=False)


def delta(folder):
    write_deltalake(folder / "table", arrow(daily("7", level=1000)), partition_by=["id"])
    write_deltalake(folder / "table", arrow(KEPT, daily("gone")), partition_by=["id"], mode="overwrite")
    DeltaTable(folder / "table").delete("id = 'gone'")
    return "delta:2"


def iceberg_table(folder):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
    catalog.create_namespace("shop")
    table = catalog.create_table("shop.sales", arrow(KEPT).schema, location=f"file://{folder}/table")
    table.append(arrow(daily("7", level=1000)))
    with table.update_spec() as spec:
        spec.add_identity("id")
    table.overwrite(arrow(KEPT, daily("gone")))
    table.delete("id = 'gone'")
    return table


def iceberg(folder):
    return f"iceberg:{iceberg_table(folder).current_snapshot().snapshot_id}"


@pytest.mark.parametrize("write", [delta, iceberg])
def test_only_the_current_snapshot_is_read(tmp_path, write):
    version = write(tmp_path)
    _, _, panel, survey = init_and_load(tmp_path / "table")
    assert_same(panel, load(KEPT)[0])
    assert base_manifest(Run(configure()), source_at(tmp_path / "table"), survey, {})["input_version"] == version
    shutil.move(tmp_path / "table", tmp_path / "moved")
    assert_same(load_files(tmp_path / "moved")[0], load(KEPT)[0])


@pytest.mark.parametrize("write", [delta, iceberg])
def test_a_table_is_read_from_an_object_store(tmp_path, write, s3):
    version = write(tmp_path)
    for path in filter(lambda path: path.is_file(), tmp_path.rglob("*")):
        storage.write_bytes(storage.join(s3, str(path.relative_to(tmp_path))), path.read_bytes())
    assert source_at(storage.join(s3, "table")).version == version
    assert_same(load_files(storage.join(s3, "table"))[0], load(KEPT)[0])


@pytest.mark.parametrize(("write", "inside"), [(delta, "id=7"), (iceberg, "data")])
def test_a_folder_around_or_inside_a_table_is_refused_and_a_glob_reads_no_deleted_row(tmp_path, write, inside):
    write(tmp_path)
    for path in (tmp_path, tmp_path / "table" / inside):
        with pytest.raises(InputError, match=r"table is an? \w+ table, whose files also keep deleted rows"):
            source_at(path)
    assert_same(load_files(f"{tmp_path}/**/*.parquet")[0], load(KEPT)[0])
    assert values(load_files(f"{tmp_path}/table/**/id=7/*")[0]) == {"7": values(load(KEPT)[0])["7"]}
    assert "gone" not in values(load_files(f"{tmp_path}/table/{inside}/**/*.parquet")[0])


@pytest.mark.parametrize(("write", "module"), [(delta, "deltalake"), (iceberg, "pyiceberg.io.pyarrow")])
def test_a_missing_extra_is_named(tmp_path, monkeypatch, write, module):
    write(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install 'nightcast\[{write.__name__}\]'"):
        source_at(tmp_path / "table")


def test_delta_partitions_keep_their_types(tmp_path):
    frame = daily("7", 3).assign(time=lambda frame: frame["time"].dt.date)
    write_deltalake(tmp_path, arrow(frame), partition_by=["id", "time"])
    panel, survey = load_files(tmp_path)
    assert values(panel) == {"7": [0, 1, 2]} and survey.calendar.storage == "date32[day]"


def test_deletion_vectors_are_refused_once_a_file_has_one(tmp_path):
    write_deltalake(tmp_path, arrow(KEPT), configuration={"delta.enableDeletionVectors": "true"})
    assert_same(load_files(tmp_path)[0], load(KEPT)[0])
    first = map(json.loads, (tmp_path / "_delta_log" / f"{0:020}.json").read_text().splitlines())
    added = next(action["add"] for action in first if "add" in action)
    vector = {"storageType": "u", "pathOrInlineDv": "0" * 20, "offset": 1, "sizeInBytes": 34, "cardinality": 1}
    actions = [{"remove": {"path": added["path"], "dataChange": True}}, {"add": added | {"deletionVector": vector}}]
    (tmp_path / "_delta_log" / f"{1:020}.json").write_text("\n".join(map(json.dumps, actions)))
    with pytest.raises(InputError, match="uses deletion vectors"):
        source_at(tmp_path)


def test_delta_column_mapping_is_refused(tmp_path):
    write_deltalake(tmp_path, arrow(KEPT), configuration={"delta.columnMapping.mode": "name"})
    with pytest.raises(InputError, match="uses column mapping"):
        source_at(tmp_path)


def test_an_iceberg_column_is_followed_through_a_renaming(tmp_path):
    table = iceberg_table(tmp_path)
    with table.update_schema() as schema:
        schema.rename_column("y", "sales")
    assert_same(load_files(tmp_path / "table", targets="sales")[0], load(KEPT)[0])
    with pytest.raises(InputError, match="Unknown column `y`"):
        source_at(tmp_path / "table")


def test_iceberg_delete_files_are_refused(tmp_path):
    table = iceberg_table(tmp_path)
    file = next(iter(table.scan().plan_files())).file
    facts = {name: getattr(file, name) for name in ("file_format", "partition", "record_count", "file_size_in_bytes")}
    deletes = DataFile.from_args(
        content=DataFileContent.POSITION_DELETES, file_path=f"{file.file_path}.deletes", **facts
    )
    deletes.spec_id = file.spec_id
    with table.transaction() as change, change.update_snapshot().fast_append() as append:
        append.append_data_file(deletes)
    with pytest.raises(InputError, match="uses delete files"):
        source_at(tmp_path / "table")


def test_rival_iceberg_commits_need_the_catalogs_choice(tmp_path):
    current = iceberg_table(tmp_path).metadata_location.removeprefix("file://")
    shutil.copy(current, current.replace(".metadata.json", "x.metadata.json"))
    with pytest.raises(InputError, match="rival versions"):
        source_at(tmp_path / "table")
    assert_same(load_files(current)[0], load(KEPT)[0])
