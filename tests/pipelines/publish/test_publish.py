import errno
import itertools
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from nightcast import read_history, read_latest
from nightcast.pipelines.core import storage
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.run import new_run_id
from nightcast.pipelines.publish import (
    complete_runs,
    held_runs,
    latest_manifest,
    manifests,
    open_run,
    promotion,
    prune,
    publish,
    retention,
    run_folder,
)
from nightcast.pipelines.publish.layout import MARKER, run_ids


@pytest.fixture(params=["disk", "s3"])
def output(request, tmp_path, monkeypatch):
    if request.param == "s3":
        monkeypatch.setattr(retention, "PUBLISHING_TAKES", timedelta(0))
    return storage.join(request.getfixturevalue("s3") if request.param == "s3" else tmp_path, "out")


def write_tables(output, run_id, origins, value=0.0):
    for store, origin in origins.items():
        part = pa.table({"store": [store], "step": [1], "origin": [origin], "forecast": [value]})
        storage.write_parquet(storage.join(run_folder(output, run_id), "forecast", f"{store}.parquet"), part)
    storage.write_parquet(storage.join(run_folder(output, run_id), "series", "0.parquet"), pa.table({"store": ["a"]}))


def manifest_of(run_id, origin, as_of=None):
    return {"format_version": 1, "run_id": run_id, "origin": origin, "as_of": as_of}


def night(output, origin, value=0.0, *, as_of=None, run_id=None, stalled=None, held=()):
    run_id = run_id or new_run_id()
    with open_run(output, run_id):
        write_tables(output, run_id, {"a": origin, "b": stalled or origin}, value)
        return publish(output, manifest_of(run_id, origin, as_of) | {"held": held})


def assert_latest_is_complete(output):
    for table in (read_latest(output), pd.read_parquet(Path(output, "latest", "forecast"))):
        assert sorted(table["store"]) == ["a", "b"]
        assert table["forecast"].nunique() == 1
    assert Path(output, "latest", "manifest.json").exists()


def test_a_published_run_is_read_back(output):
    assert (latest_manifest(output), manifests(output)) == (None, [])
    with pytest.raises(InputError, match="nightcast run"):
        read_latest(output)
    assert night(output, "2024-01-01", 7.0)
    assert read_latest(output)["forecast"].tolist() == [7.0, 7.0]
    assert read_latest(output, "series")["store"].tolist() == ["a"]


def test_a_rerun_doubles_nothing(output):
    for origin, value in [("2024-01-02T00:00+00:00", 1.0), ("2024-01-01", 2.0), ("2024-01-02T01:00+01:00", 3.0)]:
        night(output, origin, value)
    assert read_history(output)["forecast"].tolist() == [2.0, 2.0, 3.0, 3.0]


def test_a_series_that_stalled_is_in_the_history_once(tmp_path):
    night(tmp_path, "2024-01-01", 1.0)
    night(tmp_path, "2024-01-02", 2.0, stalled="2024-01-01")
    assert read_history(tmp_path)[["store", "forecast"]].to_numpy().tolist() == [["a", 1.0], ["a", 2.0], ["b", 2.0]]


def test_only_backfills_and_overtaken_runs_do_not_become_the_latest(output):
    overtaken = new_run_id()
    night(output, "2024-01-05")
    assert not night(output, "2024-01-03", as_of="2024-01-03")
    assert not night(output, "2024-01-04", run_id=overtaken)
    assert latest_manifest(output)["origin"] == "2024-01-05"
    assert len(manifests(output)) == 3
    assert night(output, "2024-01-02")
    assert latest_manifest(output)["origin"] == "2024-01-02"


def test_a_failed_run_leaves_nothing(output):
    night(output, "2024-01-01")
    before, run_id = run_ids(output), new_run_id()
    with pytest.raises(KeyboardInterrupt), open_run(output, run_id):
        write_tables(output, run_id, {"a": "2024-01-02"})
        raise KeyboardInterrupt
    assert run_ids(output) == before


def test_a_failure_after_publishing_keeps_the_run(output):
    run_id = new_run_id()
    with pytest.raises(ConnectionError), open_run(output, run_id):
        publish(output, manifest_of(run_id, "2024-01-01"))
        raise ConnectionError
    assert latest_manifest(output)["run_id"] == run_id


def test_overlapping_runs_end_with_the_latest_origin(tmp_path):
    def run(day, run_id):
        night(tmp_path, f"2024-01-{day:02}", day, run_id=run_id)
        prune(tmp_path, 1)

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(run, range(1, 17), sorted(new_run_id() for _ in range(16))))
    assert_latest_is_complete(tmp_path)
    assert latest_manifest(tmp_path)["origin"] == "2024-01-16"
    assert (tmp_path / "latest").resolve().name == latest_manifest(tmp_path)["run_id"]


def test_on_s3_a_run_overtaken_between_its_read_and_write_gives_way(s3, monkeypatch):
    point_at = promotion._point_at

    def overtaken(output, manifest):
        monkeypatch.setattr(promotion, "_point_at", point_at)
        night(s3, "2024-01-02")
        point_at(output, manifest)

    monkeypatch.setattr(promotion, "_point_at", overtaken)
    assert not night(s3, "2024-01-01")
    assert latest_manifest(s3)["origin"] == "2024-01-02"


def test_a_held_run_is_complete_but_neither_the_latest_nor_in_the_history(output):
    night(output, "2024-01-01")
    assert not night(output, "2024-01-02", held=["In cents."])
    assert [manifest["origin"] for manifest in held_runs(output)] == ["2024-01-02"]
    assert read_history(output)["origin"].unique().tolist() == ["2024-01-01"]
    storage.write_bytes(storage.join(output, "latest.json"), b"{")
    assert latest_manifest(output)["origin"] == "2024-01-01"


def test_backfills_and_held_runs_push_out_no_night_and_go_with_the_nights_before_them(tmp_path):
    def kept():
        prune(tmp_path, 2)
        return [int(manifest["origin"][-2:]) for manifest in complete_runs(tmp_path)]

    for day in (10, 11, 12):
        night(tmp_path, f"2024-01-{day}", as_of="every night")
    for day in (1, 2):
        night(tmp_path, f"2024-01-0{day}", as_of="a backfill")
    night(tmp_path, "2024-01-13", held=["In cents."])
    assert kept() == [11, 12, 2, 13]
    for day in (14, 15):
        night(tmp_path, f"2024-01-{day}")
    assert kept() == [14, 15]


def test_prune_spares_latest_runs_in_progress_and_what_is_not_ours(output):
    running, copied = new_run_id(), new_run_id()
    foreign = ["notes.txt", "runs/mine/file", f"runs/{copied}/file"]
    for name in foreign:
        storage.write_bytes(storage.join(output, name), b"mine")
    with open_run(output, running):
        night(output, "2024-01-09")
        for origin in ("2024-01-01", "2024-01-02", "2024-01-03"):
            night(output, origin, as_of=origin)
        prune(output, None)
        assert len(manifests(output)) == 4
        prune(output, 1)
        assert running in run_ids(output)
    assert [manifest["origin"] for manifest in manifests(output)] == ["2024-01-03", "2024-01-09"]
    assert all(storage.read_bytes(storage.join(output, name)) == b"mine" for name in foreign)


def test_on_s3_a_run_is_abandoned_once_its_marker_is_stale(s3, monkeypatch):
    run_id = new_run_id()
    storage.write_bytes(storage.join(run_folder(s3, run_id), MARKER), b"")
    write_tables(s3, run_id, {"a": "2024-01-01"})
    prune(s3, None)
    assert run_ids(s3) == [run_id]
    monkeypatch.setattr(retention, "ABANDONED_AFTER", timedelta(0))
    prune(s3, None)
    assert run_ids(s3) == []


# A night and its pruning, in a child that is killed just before its nth operation on a file, for each n in turn.
KILLED_NIGHTS = """
import itertools, os, signal, sys
from tests.pipelines.publish.test_publish import night, prune
night(sys.argv[1], "2024-01-01")
for fatal in itertools.count():
    if not (child := os.fork()):
        steps = itertools.count()
        def die(event, _):
            if event.startswith(("open", "os.", "shutil.", "fcntl.")) and next(steps) == fatal:
                os.kill(os.getpid(), signal.SIGKILL)
        sys.addaudithook(die)
        night(sys.argv[1], "2024-01-02", 1.0)
        prune(sys.argv[1], 1)
        os._exit(0)
    if (status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])) != -signal.SIGKILL:
        sys.exit(status)
    print(flush=True)
    input()
"""


def test_sigkill_at_any_step_leaves_a_complete_latest_and_needs_no_clean_up(tmp_path):
    command = [sys.executable, "-c", KILLED_NIGHTS, tmp_path]
    kills, pipe = 0, subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, bufsize=0, cwd=Path(__file__).parents[3]) as killer:
        for _ in killer.stdout:
            kills += 1
            assert_latest_is_complete(tmp_path)
            assert night(tmp_path, "2024-01-03", 2.0)
            prune(tmp_path, 1)
            assert len(run_ids(tmp_path)) == 1
            killer.stdin.write(b"\n")
    assert killer.returncode == 0
    assert kills > 40


@pytest.mark.parametrize("stays_full", [False, True])
def test_a_disk_that_fills_at_any_write_leaves_a_complete_latest(tmp_path, monkeypatch, stays_full):
    def failing(function, writes, first):
        def write(*args, **options):
            index = next(writes)
            if index == first or (stays_full and index > first):
                raise OSError(errno.ENOSPC, "No space left on device")
            return function(*args, **options)

        return write

    night(tmp_path, "2024-01-01")
    for first in itertools.count():
        writes = itertools.count()
        with monkeypatch.context() as full:
            for name in ("fsync", "mkdir", "symlink", "replace"):
                full.setattr(os, name, failing(getattr(os, name), writes, first))
            try:
                night(tmp_path, "2024-01-02", 1.0)
            except OSError as error:
                assert error.errno == errno.ENOSPC
        assert_latest_is_complete(tmp_path)
        assert night(tmp_path, "2024-01-03", 2.0)
        if next(writes) <= first:
            break
    assert first > 10


def test_a_newer_format_is_refused_with_the_remedy(output):
    storage.write_bytes(storage.join(output, "latest.json"), json.dumps({"format_version": 2}).encode())
    for use in (read_latest, lambda output: night(output, "2024-01-01")):
        with pytest.raises(InputError, match="Upgrade Nightcast"):
            use(output)


@pytest.mark.parametrize("obstacle", ["out", "out/latest.json", "out/latest/file"])
def test_a_users_file_in_the_way_is_refused_and_kept(tmp_path, obstacle):
    storage.write_bytes(tmp_path / obstacle, b"mine")
    with pytest.raises(InputError, match="`output`"):
        night(tmp_path / "out", "2024-01-01")
    assert (tmp_path / obstacle).read_bytes() == b"mine"


def test_a_missing_bucket_is_refused_without_the_secret(s3):
    with pytest.raises(InputError, match="`output`") as refusal:
        night(s3.replace("@bucket", "@absent"), "2024-01-01")
    assert "hunter2" not in str(refusal.value)
