"""Making a run complete, and then the latest."""

import json
from contextlib import suppress
from pathlib import Path

from ..core import storage
from .layout import (
    FORMAT_VERSION,
    LINK,
    MANIFEST,
    POINTER,
    Damaged,
    Manifest,
    Output,
    exclusive,
    is_held,
    linked_run,
    local_path,
    origin_of,
    pointed_run,
    read_manifest,
    read_pointer,
    run_folder,
    run_ids,
    stays_latest,
)


def publish(output: Output, manifest: Manifest) -> bool:
    """Complete the run whose tables are written. Returns whether it has become the latest."""
    origin_of(manifest)  # an origin that cannot be read must fail this run, not every later one
    folder = run_folder(output, manifest["run_id"])
    if storage.is_local(output):
        for path in [*local_path(folder).rglob("*"), local_path(folder).parent]:
            storage.flush(path)
    with exclusive(output):
        current = _current(output)
        try:
            _write_json(storage.join(folder, MANIFEST), manifest)
            if is_held(manifest) or (current and stays_latest(current, manifest)):
                return False
            _point_at(output, manifest)
        except BaseException:
            with suppress(OSError):  # the run then stays, which is safe
                _withdraw(output, manifest["run_id"], current)
            raise
        if rival := _overwritten(output, manifest, current):
            _point_at(output, rival)
            return False
    return True


def make_latest(output: Output, manifest: Manifest) -> None:
    """Whatever its origin. The manifest comes last, so that a release that is killed can be repeated."""
    with exclusive(output):
        _point_at(output, manifest)
        amend(output, manifest)


def amend(output: Output, manifest: Manifest) -> None:
    """Replace the manifest of a complete run."""
    _write_json(storage.join(run_folder(output, manifest["run_id"]), MANIFEST), manifest)


def _current(output: Output) -> Manifest | None:
    """The pointer, unless the run that it names is gone."""
    pointer = read_pointer(output)
    is_there = pointer and storage.exists(storage.join(run_folder(output, pointer["run_id"]), MANIFEST))
    return pointer if is_there else None


def _overwritten(output: Output, manifest: Manifest, previous: Manifest | None) -> Manifest | None:
    """A run that should have stayed the latest, and has published between our read and our write.

    That can happen where there are no locks, or where each machine has its own.
    """
    for run_id in reversed(run_ids(output)):
        if previous and run_id <= previous["run_id"]:
            break
        with suppress(Damaged):
            rival = read_manifest(output, run_id)
            if rival and rival["as_of"] is None and not is_held(rival):
                return rival if stays_latest(rival, manifest) else None
    return None


def _point_at(output: Output, manifest: Manifest) -> None:
    run_id = manifest["run_id"]
    if storage.is_local(output):
        _link(local_path(output), run_id)
    pointer = {"format_version": FORMAT_VERSION, "run_id": run_id, "origin": manifest["origin"]}
    _write_json(storage.join(output, POINTER), pointer | {"path": f"runs/{run_id}"})


def _withdraw(output: Output, run_id: str, previous: Manifest | None) -> None:
    """Undo a publication that failed before its last step."""
    if pointed_run(output) == run_id:
        return
    if linked_run(output) == run_id:
        if previous:
            _link(local_path(output), previous["run_id"])
        else:
            storage.remove(storage.join(output, LINK))
    storage.remove(storage.join(run_folder(output, run_id), MANIFEST))


def _link(output: Path, run_id: str) -> None:
    temporary = storage.temporary_beside(output / LINK)
    try:
        temporary.symlink_to(Path("runs", run_id))  # relative, so that the output folder can be moved
        temporary.replace(output / LINK)
    except OSError as error:
        if error.errno not in storage.UNSUPPORTED:
            raise
        (output / LINK).unlink(missing_ok=True)  # a mount without links has the pointer alone, as an object store has
    finally:
        temporary.unlink(missing_ok=True)


def _write_json(uri: str, record: Manifest) -> None:
    storage.write_bytes(uri, (json.dumps(record, indent=2, default=str) + "\n").encode())
