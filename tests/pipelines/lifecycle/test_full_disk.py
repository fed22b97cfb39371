"""Nights on a small file system that really fills."""

import errno
import os
import subprocess
from contextlib import nullcontext, suppress
from pathlib import Path

import pytest

from nightcast._console import explain
from nightcast.pipelines.core import storage
from nightcast.pipelines.core.run import Run, new_run_id
from nightcast.pipelines.lifecycle import session
from nightcast.pipelines.publish import manifests, run_folder
from nightcast.pipelines.publish.delivery import Receipt
from nightcast.pipelines.publish.layout import MARKER, run_ids
from nightcast.pipelines.tracking.champion import register
from nightcast.pipelines.tracking.store import open_client
from tests.panels import config_for
from tests.pipelines.publish.test_publish import manifest_of

MEGABYTE = 2**20


@pytest.fixture
def disk(tmp_path):
    """Ten megabytes, mounted in a child's own namespace and reached through that child's root."""
    script = 'mount -t tmpfs -o size=10m tmpfs "$0" && echo mounted && read -r _'
    command = ["unshare", "--map-root-user", "--mount", "sh", "-c", script, tmp_path]
    try:
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    except FileNotFoundError:
        pytest.skip("a tmpfs cannot be mounted without `unshare`")
    with child:
        answer = child.stdout.readline().decode().strip()
        if answer != "mounted":
            pytest.skip(f"a tmpfs cannot be mounted here: {answer}")
        yield Path(f"/proc/{child.pid}/root{tmp_path}")


@pytest.fixture(scope="module")
def tracking_uri(tmp_path_factory):
    return f"sqlite:///{tmp_path_factory.mktemp('store')}/mlflow.db"


@pytest.fixture
def begin(tracking_uri, monkeypatch):
    monkeypatch.setattr(session, "connect", nullcontext)
    return lambda output, **keys: Run(config_for(output=str(output), tracking_uri=tracking_uri, **keys))


def night(run, day, megabytes=3):
    with session.session(run, "night") as tracker:
        storage.write_bytes(session.folder_of(run, "forecast", "rows"), bytes(megabytes * MEGABYTE))
        session.finish(run, tracker, manifest_of(run.id, f"2024-01-{day:02}"), lambda: "The report")


def days(output):
    return [int(manifest["origin"][-2:]) for manifest in manifests(output)]


def test_a_full_disk_loses_no_run_and_heals_once_keep_runs_is_set(disk, begin):
    for day in (1, 2, 3):
        night(begin(disk), day)
    with pytest.raises(OSError) as failure:
        night(begin(disk), 4)
    assert failure.value.errno == errno.ENOSPC
    assert days(disk) == [1, 2, 3]
    night(begin(disk, keep_runs=2), 4)
    assert days(disk) == [3, 4]
    assert "`keep_runs`" in failure.value.__notes__[0]


def test_a_disk_that_holds_just_the_kept_runs_costs_no_night(disk, begin):
    for day in range(1, 6):
        night(begin(disk, keep_runs=3), day)
    assert days(disk) == [3, 4, 5]


def test_a_killed_run_that_took_the_last_byte_is_removed_first(disk, begin):
    night(begin(disk), 1)
    killed = Path(run_folder(disk, new_run_id()))
    storage.write_bytes(killed / MARKER, b"")
    with suppress(OSError):
        (killed / "rows").write_bytes(bytes(10 * MEGABYTE))
    assert os.statvfs(disk).f_bavail == 0
    night(begin(disk), 2)
    assert days(disk) == [1, 2]
    assert len(run_ids(disk)) == 2


def test_a_full_disk_is_explained_in_two_lines(disk, begin):
    with pytest.raises(OSError) as failure:
        night(begin(disk), 1, megabytes=11)
    cause, remedy = explain(failure.value).splitlines()
    assert cause.startswith("Error: A disk is full.") and "`keep_runs`" in remedy


def test_a_delivery_that_fills_the_disk_shows_in_the_manifest(disk, begin, monkeypatch):
    def filling(*_, **__):
        with suppress(OSError):
            (disk / "plan.db").write_bytes(bytes(10 * MEGABYTE))
        assert os.statvfs(disk).f_bavail == 0
        yield Receipt("failed", "The disk is full.")

    monkeypatch.setattr(session, "deliver", filling)
    night(run := begin(disk, deliver=[{"to": "sqlite:///plan.db"}]), 1)
    assert (manifests(disk)[0]["degraded"], run.exit_status) == (["The disk is full."], 3)


class Weights:
    trained_through = 0

    def save(self, folder):
        storage.write_bytes(Path(folder, "weights"), b"")


def test_nights_that_fail_after_training_pile_up_no_versions(tmp_path, begin):
    for _ in range(3):
        run = begin(tmp_path, keep_runs=1)
        with pytest.raises(TimeoutError), session.session(run, "night") as tracker:
            register(tracker, Weights(), True, "")
            raise TimeoutError
    assert [int(version.version) for version in open_client(run.config)[0].search_model_versions()] == [3]
