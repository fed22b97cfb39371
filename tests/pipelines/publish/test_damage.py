"""Damaged records, and places that lack links and locks."""

import errno
import fcntl
import os
import socket
from datetime import timedelta

import pytest

from nightcast import read_history, read_latest
from nightcast.pipelines.core import storage
from nightcast.pipelines.core.run import new_run_id
from nightcast.pipelines.publish import latest_manifest, manifests, open_run, promotion, prune, retention
from nightcast.pipelines.publish.layout import MARKER, run_ids
from nightcast.pipelines.training.searches import Subject
from tests.clusters import wait_until
from tests.panels import config_for
from tests.pipelines.publish.test_publish import night


@pytest.mark.parametrize("damage", ["{", "", "[]", '{"format_version": 1, "run_id": "x"}'])
def test_a_damaged_manifest_stops_nothing_and_its_run_is_kept(tmp_path, damage):
    night(tmp_path, "2024-01-05", 1.0)
    (tmp_path / "latest" / "manifest.json").write_text(damage)
    assert read_latest(tmp_path)["forecast"].tolist() == [1.0, 1.0]
    assert not night(tmp_path, "2024-01-01", as_of="2024-01-01")
    assert night(tmp_path, "2024-01-06", 2.0)
    damaged, _, newest = run_ids(tmp_path)
    assert prune(tmp_path, 1) == [damaged]
    assert run_ids(tmp_path) == [damaged, newest]
    with pytest.warns(UserWarning, match=damaged):
        assert read_history(tmp_path)["forecast"].tolist() == [2.0, 2.0]


def test_a_damaged_pointer_is_worked_out_from_the_manifests(tmp_path):
    night(tmp_path, "2024-01-05")
    night(tmp_path, "2024-01-01", as_of="2024-01-01")
    (tmp_path / "latest.json").write_text("{")
    assert latest_manifest(tmp_path)["origin"] == "2024-01-05"
    assert night(tmp_path, "2024-01-06")


def test_a_damaged_search_is_passed_over(tmp_path):
    (tmp_path / "tuning").mkdir()
    (tmp_path / "tuning" / "search-0.json").write_text("{")
    assert Subject({}, None, "").latest(config_for(output=str(tmp_path))) is None


@pytest.mark.parametrize("code", [errno.EPERM, errno.ENOTSUP, errno.ENOSYS])
def test_a_mount_without_links_or_locks_publishes_through_the_pointer(tmp_path, monkeypatch, code):
    def unsupported(*_, **__):
        raise OSError(code, os.strerror(code))

    night(tmp_path, "2024-01-01")
    monkeypatch.setattr(os, "symlink", unsupported)
    monkeypatch.setattr(fcntl, "flock", unsupported)
    monkeypatch.setattr(retention, "PUBLISHING_TAKES", timedelta(0))
    with open_run(tmp_path, running := new_run_id()):
        assert night(tmp_path, "2024-01-02", 2.0)
        prune(tmp_path, 1)
        assert run_ids(tmp_path) == [running, latest_manifest(tmp_path)["run_id"]]
    assert read_latest(tmp_path)["forecast"].tolist() == [2.0, 2.0]
    assert not (tmp_path / "latest").is_symlink()  # it would show the night before


def move_to_another_machine(monkeypatch):
    """On a mount whose locks are local, a lock that is taken here is free there."""
    monkeypatch.setattr(socket, "gethostname", lambda: "another-machine")
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)


def test_where_locks_are_local_a_run_elsewhere_is_spared_for_as_long_as_it_shows_life(tmp_path, monkeypatch):
    monkeypatch.setattr(retention, "HEARTBEAT", timedelta(milliseconds=10))
    with open_run(tmp_path, running := new_run_id()):
        marker = tmp_path / "runs" / running / MARKER
        move_to_another_machine(monkeypatch)
        prune(tmp_path, 1)
        assert run_ids(tmp_path) == [running]
        os.utime(marker, (0, 0))
        wait_until(lambda: marker.stat().st_mtime > 0)
        prune(tmp_path, 1)
        assert run_ids(tmp_path) == [running]
        monkeypatch.setattr(retention, "ABANDONED_AFTER", timedelta(seconds=-1))
        prune(tmp_path, 1)
        assert run_ids(tmp_path) == []


def test_where_locks_are_local_an_overtaken_run_gives_way(tmp_path, monkeypatch):
    point_at = promotion._point_at

    def overtaken(output, manifest):
        monkeypatch.setattr(promotion, "_point_at", point_at)
        move_to_another_machine(monkeypatch)
        night(tmp_path, "2024-01-02")
        point_at(output, manifest)

    monkeypatch.setattr(promotion, "_point_at", overtaken)
    assert not night(tmp_path, "2024-01-01")
    assert latest_manifest(tmp_path)["origin"] == "2024-01-02"


def test_on_google_cloud_storage_a_night_lists_no_other_runs_files(gs, monkeypatch):
    night(gs, "2024-01-01")
    storage.remove(storage.join(gs, ".nightcast-index"))  # as in an output from before there was one
    assert len(manifests(gs)) == 1
    night(gs, "2024-01-02")
    listed, list_names = [], storage.list_names
    monkeypatch.setattr(storage, "list_names", lambda uri: listed.append(uri) or list_names(uri))
    night(gs, "2024-01-03")
    prune(gs, 5)
    assert len(manifests(gs)) == 3
    assert [uri for uri in listed if "/runs" in uri] == []


def test_runs_are_published_and_pruned_on_google_cloud_storage(gs, monkeypatch):
    monkeypatch.setattr(retention, "PUBLISHING_TAKES", timedelta(0))
    for day in (1, 2):
        assert night(gs, f"2024-01-0{day}", float(day))
    prune(gs, 1)
    assert read_history(gs)["forecast"].tolist() == [2.0, 2.0]
    assert len(run_ids(gs)) == 1
