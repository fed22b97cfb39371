"""What lies where in the output folder."""

import fcntl
import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from ..core import storage
from ..core.errors import InputError

FORMAT_VERSION = 1
MANIFEST = "manifest.json"
MODEL = "model"
POINTER = "latest.json"
LINK = "latest"
MARKER = ".nightcast-run"
_RUN_ID = re.compile(r"\d{8}T\d{6}-\d{6}-[0-9a-f]{6}")

Output = str | Path
Manifest = dict[str, Any]


def run_folder(output: Output, run_id: str) -> str:
    return storage.join(output, "runs", run_id)


def run_ids(output: Output) -> list[str]:
    """Complete or not, oldest first."""
    return [name for name in storage.list_names(storage.join(output, "runs")) if _RUN_ID.fullmatch(name)]


def local_path(uri: Output) -> Path:
    return Path(storage.locate(uri)[1])


def read_manifest(output: Output, run_id: str) -> Manifest | None:
    """None unless the run is complete."""
    return _read_record(storage.join(run_folder(output, run_id), MANIFEST))


def pointed_run(output: Output) -> str | None:
    pointer = _read_record(storage.join(output, POINTER))
    return pointer["run_id"] if pointer else None


def linked_run(output: Output) -> str | None:
    if not storage.is_local(output):
        return None
    link = local_path(output) / LINK
    return link.readlink().name if link.is_symlink() else None


def origin_of(manifest: Manifest) -> datetime:
    """Comparable across zones. A time without one counts as UTC."""
    origin = datetime.fromisoformat(manifest["origin"])
    return origin if origin.tzinfo else origin.replace(tzinfo=UTC)


@contextmanager
def exclusive(output: Output) -> Iterator[None]:
    """Take turns with other runs on a disk. The kernel frees the lock of a killed run. S3 has no locks."""
    if not storage.is_local(output):
        yield
        return
    with (local_path(output) / ".nightcast-lock").open("a") as lock:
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
    if not isinstance(version, int) or "run_id" not in record:
        raise InputError(f"{storage.redact(uri)} is not as Nightcast writes it. Move it, or choose another `output`.")
    return record
