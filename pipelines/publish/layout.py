"""What lies where in the output folder."""

import fcntl
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import reduce
from pathlib import Path
from typing import Any

from ..core import storage
from ..core.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MODEL = "model"
REPORT = "report.html"
POINTER = "latest.json"
LINK = "latest"
LOCK = ".nightcast-lock"
MARKER = ".nightcast-run"
# Where listing runs/ would list every file of every run, this folder has an empty file named after each.
INDEX = ".nightcast-index"
INDEX_IS_WHOLE = "whole-v1"
_RUN_ID = re.compile(r"\d{8}T\d{6}-\d{6}-[0-9a-f]{6}")

Output = str | Path
Manifest = dict[str, Any]


class Damaged(InputError):
    """A manifest or pointer cannot be understood."""


class DamagedRunWarning(UserWarning):
    """A run is left out because its manifest is damaged."""


def run_folder(output: Output, run_id: str) -> str:
    return storage.join(output, "runs", run_id)


def run_ids(output: Output) -> list[str]:
    """Every run, complete or not, oldest first."""
    indexed = _indexed(output) if storage.lists_deeply(output) else None
    names = indexed or storage.list_names(storage.join(output, "runs"))
    return [name for name in names if _RUN_ID.fullmatch(name)]


def add_to_index(output: Output, run_id: str) -> None:
    """Enter a run whose folder exists. An index that cannot be trusted is made again."""
    if storage.lists_deeply(output):
        for name in [run_id] if _indexed(output) else [*run_ids(output), INDEX_IS_WHOLE]:
            storage.write_bytes(storage.join(output, INDEX, name), b"")


def remove_from_index(output: Output, run_id: str) -> None:
    if storage.lists_deeply(output):
        storage.remove(storage.join(output, INDEX, run_id))


def _indexed(output: Output) -> list[str] | None:
    """None if the index is unfinished, or if a Nightcast that keeps none has published since."""
    names = storage.list_names(storage.join(output, INDEX))
    needed = {INDEX_IS_WHOLE}
    with suppress(Damaged):
        pointer = _read_record(storage.join(output, POINTER))
        needed |= {pointer["run_id"]} if pointer else set()
    return names if needed <= set(names) else None


def local_path(uri: Output) -> Path:
    return Path(storage.locate(uri)[1])


def read_manifest(output: Output, run_id: str) -> Manifest | None:
    """None unless the run is complete."""
    return _read_record(storage.join(run_folder(output, run_id), MANIFEST))


def complete_runs(output: Output) -> list[Manifest]:
    """The runs' manifests, in the order in which the runs started. A damaged one is left out with a warning."""
    found = []
    for run_id in run_ids(output):
        try:
            found.append(read_manifest(output, run_id))
        except Damaged as error:
            warnings.warn(f"A run is left out. {error}", DamagedRunWarning, stacklevel=2)
    return [manifest for manifest in found if manifest]


def published_runs(output: Output) -> list[Manifest]:
    return [manifest for manifest in complete_runs(output) if not is_held(manifest)]


def held_runs(output: Output) -> list[Manifest]:
    return [manifest for manifest in complete_runs(output) if is_held(manifest)]


def is_held(manifest: Manifest) -> bool:
    return bool(manifest.get("held"))


def read_pointer(output: Output) -> Manifest | None:
    """The `run_id` and `origin` of the latest run. If the pointer is damaged, the manifests say what it held."""
    try:
        return _read_record(storage.join(output, POINTER))
    except Damaged:
        if not (runs := published_runs(output)):  # then it is another program's file
            raise
    return reduce(lambda current, new: current if stays_latest(current, new) else new, runs)


def pointed_run(output: Output) -> str | None:
    pointer = read_pointer(output)
    return pointer["run_id"] if pointer else None


def stays_latest(current: Manifest, new: Manifest) -> bool:
    """Whether `current` stays the latest: it has a later origin, and `new` is a backfill or started before it."""
    return origin_of(current) > origin_of(new) and (new["as_of"] is not None or new["run_id"] < current["run_id"])


def linked_run(output: Output) -> str | None:
    if not storage.is_local(output):
        return None
    link = local_path(output) / LINK
    return link.readlink().name if link.is_symlink() else None


def origin_of(manifest: Manifest) -> datetime:
    """Comparable across zones. A time without one counts as UTC."""
    origin = datetime.fromisoformat(manifest["origin"])
    return origin if origin.tzinfo else origin.replace(tzinfo=UTC)


def has_locks(output: Output) -> bool:
    """Whether files can be locked: not on an object store, nor on some mounts. A local `output` must exist."""
    if not storage.is_local(output):
        return False
    with (local_path(output) / LOCK).open("a") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            return error.errno not in storage.UNSUPPORTED
    return True


@contextmanager
def exclusive(output: Output) -> Iterator[None]:
    """Take turns with other runs, where there are locks. The kernel frees the lock of a killed run."""
    if not has_locks(output):
        yield
        return
    with (local_path(output) / LOCK).open("a") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _read_record(uri: str) -> dict[str, Any] | None:
    try:
        record = json.loads(storage.read_bytes(uri))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (json.JSONDecodeError, UnicodeDecodeError):
        record = None
    version = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{storage.redact(uri)} has format version {version}, and this Nightcast reads up to {FORMAT_VERSION}. "
            "Upgrade Nightcast, or choose another `output`."
        )
    if not isinstance(version, int) or not _names_a_run(record):
        raise Damaged(f"{storage.redact(uri)} is not as Nightcast writes it. Move it, or choose another `output`.")
    return record


def _names_a_run(record: dict[str, Any]) -> bool:
    try:
        return bool(origin_of(record) and isinstance(record["run_id"], str))
    except (KeyError, TypeError, ValueError):
        return False
