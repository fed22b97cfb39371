import os
import re

import pandas as pd
import pyarrow as pa
import pytest

from nightcast.pipelines.core import storage
from nightcast.pipelines.core.errors import InputError


@pytest.fixture(params=["disk", "s3"])
def folder(request, tmp_path):
    return storage.join(request.getfixturevalue("s3") if request.param == "s3" else tmp_path, "a b%20#c")


def test_files_are_written_replaced_listed_and_removed(folder):
    file = storage.join(folder, "deep", "file.gz")
    assert storage.list_names(folder) == []
    storage.write_bytes(file, b"old")
    storage.write_bytes(file, b"new")
    storage.write_bytes(storage.join(folder, "other"), b"")
    assert storage.read_bytes(file) == b"new"
    assert storage.list_names(folder) == ["deep", "other"]

    for name in ("deep", "deep", "other"):
        storage.remove(storage.join(folder, name))
    assert storage.list_names(folder) == []
    with pytest.raises(FileNotFoundError):
        storage.read_bytes(file)


def test_parquet_keeps_its_values(folder):
    table = pa.table({"store": ["a", None], "sales": [1.5, 2.0]})
    storage.write_parquet(storage.join(folder, "part.parquet"), table)
    filesystem, path = storage.locate(folder)
    assert pa.parquet.read_table(path, filesystem=filesystem) == table


def test_pandas_ignores_what_a_killed_writer_leaves(tmp_path):
    storage.write_parquet(tmp_path / "part.parquet", pa.table({"sales": [1]}))
    storage.temporary_beside(tmp_path / "next.parquet").write_bytes(b"PAR1 half")
    assert pd.read_parquet(tmp_path)["sales"].tolist() == [1]


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    storage.write_bytes(tmp_path / "file", b"old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        storage.write_bytes(tmp_path / "file", b"new")
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {"file": b"old"}


def test_removing_a_link_spares_its_target(tmp_path):
    storage.write_bytes(tmp_path / "real" / "file", b"")
    (tmp_path / "link").symlink_to("real")
    storage.remove(tmp_path / "link")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["file", "real"]


def test_the_endpoint_may_come_from_the_environment(s3, s3_endpoint, monkeypatch):
    storage.write_bytes(storage.join(s3, "file"), b"here")
    monkeypatch.setenv("AWS_ENDPOINT_URL", s3_endpoint)
    monkeypatch.delenv("AWS_DEFAULT_REGION")
    assert storage.read_bytes(f"s3://{storage.locate(s3)[1]}/file") == b"here"


@pytest.mark.parametrize("secret", ["a/b+c", "a%2Fb%2Bc"])
def test_a_secret_may_be_pasted_or_escaped(secret, s3_endpoint):
    filesystem, path = storage.locate(f"s3://key:{secret}@bucket/day=?/*.parquet?endpoint_override={s3_endpoint}")
    assert path == "bucket/day=?/*.parquet"
    assert filesystem.__reduce__()[1][0]["secret_key"] == "a/b+c"


def test_ray_tasks_reach_the_bucket(ray_cluster, s3):
    import ray

    ray.get(ray.remote(storage.write_bytes).remote(storage.join(s3, "file"), b"from a task"))
    assert storage.read_bytes(storage.join(s3, "file")) == b"from a task"


@pytest.mark.parametrize(
    ("uri", "remedy"),
    [("ftp://me:hunter2@host/x", "s3://"), ("s3://me:hunter2@b/x?regoin=x", "region"), ("s3://hunter2@b/x", "SECRET")],
)
def test_a_bad_uri_is_refused_without_its_secret(uri, remedy):
    with pytest.raises(InputError, match=remedy) as refusal:
        storage.locate(uri)
    assert "hunter2" not in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "redacted"),
    [
        ("at s3://key:se/cr+et@bucket/x.", "at s3://bucket/x."),
        ("s3://key:p@ss@bucket/a@b", "s3://bucket/a@b"),
        ("s3://key:12/cret@bucket/x", "s3://bucket/x"),
        ("postgresql+psycopg2://me:p@ss@db:5432/runs", "postgresql+psycopg2://db:5432/runs"),
        ("https://token@host/a and http://me:pw@other", "https://host/a and http://other"),
        ("s3://b/x?secret_key=a/b&region=eu&access_key=c", "s3://b/x?secret_key=***&region=eu&access_key=***"),
        ("mysql://db/runs?password=pw", "mysql://db/runs?password=***"),
        ('{"a":"s3://k:s@b/x","mail":"me@example.org"}', '{"a":"s3://b/x","mail":"me@example.org"}'),
    ],
)
def test_credentials_are_removed(text, redacted):
    assert storage.redact(text) == redacted


@pytest.mark.parametrize("text", ["http://host:5000/@me", "s3://bucket/a@b", "sqlite:////me@home/db", "models:/m@best"])
def test_text_without_credentials_is_unchanged(text):
    assert storage.redact(text) == text


def test_join_keeps_the_query_last():
    assert storage.join("s3://bucket/out/?region=eu", "runs", "1") == "s3://bucket/out/runs/1?region=eu"
    assert storage.join("/out?a=b", "runs") == "/out?a=b/runs"


@pytest.mark.parametrize(
    ("uri", "kind", "path"),
    [
        ("s3a://key:a/b@bucket/x?endpoint_override=http://127.0.0.1:9", "s3", "bucket/x"),
        ("gs://bucket/x?anonymous=true&endpoint_override=http://127.0.0.1:9", "gcs", "bucket/x"),
        ("abfss://box@shop.dfs.core.windows.net/x?account_key=a2V5&endpoint_override=127.0.0.1:9", "abfs", "box/x"),
    ],
)
def test_each_cloud_has_its_file_system(uri, kind, path):
    filesystem, found = storage.locate(uri)
    assert (filesystem.type_name, found) == (kind, path)
    assert not re.search("a/b|a2V5", storage.redact(uri))
    assert ("box@" in storage.redact(uri)) == (kind == "abfs")
