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
    Manifest,
    Output,
    exclusive,
    linked_run,
    local_path,
    origin_of,
    pointed_run,
    read_manifest,
    run_folder,
    run_ids,
)
from .reading import latest_manifest


def publish(output: Output, manifest: Manifest) -> bool:
    """Complete the run whose tables are written. Returns whether it has become the latest."""
    origin_of(manifest)  # an origin that cannot be read must fail this run, not every later one
    folder = run_folder(output, manifest["run_id"])
    if storage.is_local(output):
        for path in [*local_path(folder).rglob("*"), local_path(folder).parent]:
            storage.flush(path)
    with exclusive(output):
        current = latest_manifest(output)
        try:
            _write_json(storage.join(folder, MANIFEST), manifest)
            if current and _holds_back(current, manifest):
                return False
            _point_at(output, manifest)
        except BaseException:
            with suppress(OSError):  # the run then stays, which is safe
                _withdraw(output, manifest["run_id"], current)
            raise
    if not storage.is_local(output) and (rival := _overwritten(output, manifest, current)):
        _point_at(output, rival)
        return False
    return True


def _holds_back(current: Manifest, new: Manifest) -> bool:
    """A later origin stops backfills and overtaken runs, but not a fresh run on corrected data."""
    return origin_of(current) > origin_of(new) and (new["as_of"] is not None or new["run_id"] < current["run_id"])


def _overwritten(output: Output, manifest: Manifest, previous: Manifest | None) -> Manifest | None:
    """Without a lock, a run that should have held this one back may have published between our read and write."""
    for run_id in reversed(run_ids(output)):
        if previous and run_id <= previous["run_id"]:
            break
        rival = read_manifest(output, run_id)
        if rival and rival["as_of"] is None:
            return rival if _holds_back(rival, manifest) else None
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
    finally:
        temporary.unlink(missing_ok=True)


def _write_json(uri: str, record: Manifest) -> None:
    storage.write_bytes(uri, (json.dumps(record, indent=2, default=str) + "\n").encode())
