"""The life of a run's folder: claimed while it is written, and removed once it has failed or grown old."""

import errno
import fcntl
import os
import re
import shutil
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from ..core import storage
from ..core.errors import InputError
from .layout import (
    LINK,
    MANIFEST,
    MARKER,
    Damaged,
    Manifest,
    Output,
    add_to_index,
    exclusive,
    has_locks,
    is_held,
    linked_run,
    local_path,
    pointed_run,
    read_manifest,
    remove_from_index,
    run_folder,
    run_ids,
    stays_latest,
)

# A run in progress holds a lock on its marker, and writes into it who can see that lock. It also rewrites the marker
# now and then, for everyone else: some places have no locks, and on some mounts each machine has its own.
NOBODY = b"no lock"
BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
HEARTBEAT = timedelta(minutes=5)
ABANDONED_AFTER = timedelta(hours=6)
PUBLISHING_TAKES = timedelta(minutes=1)  # at most, from a run's manifest to latest.json
ROOM_IN_RUNS = 2  # a disk is short of room if fewer runs than this would still fit
_UNWRITABLE = (errno.EACCES, errno.EPERM, errno.EROFS, errno.ENOTDIR, errno.EEXIST)
_REFUSED = re.compile(
    "ACCESS_DENIED|NO_SUCH_BUCKET|INVALID_ACCESS_KEY_ID|SIGNATURE_DOES_NOT_MATCH"  # S3
    "|PERMISSION_DENIED|UNAUTHENTICATED"  # Google
    "|ContainerNotFound|AuthorizationFailure|AuthorizationPermissionMismatch|AuthenticationFailed"  # Azure
)


@contextmanager
def open_run(output: Output, run_id: str) -> Iterator[str]:
    """Claim a run's folder and give its URI. The folder is removed unless the body publishes the run."""
    folder = run_folder(output, run_id)
    with ExitStack() as stack:
        try:
            pointed_run(output)  # another program's latest.json is better refused now than after training
            stack.callback(_discard_unpublished, output, run_id)
            if storage.is_local(output):
                _prepare_disk(output)
            stack.enter_context(_locked(output, folder) if has_locks(output) else _unlocked(folder))
            add_to_index(output, run_id)
        except OSError as error:
            if error.errno not in _UNWRITABLE and not _REFUSED.search(str(error)):
                raise
            message = f"Cannot write to {output}: {error.strerror or error}. Set `output` to a place you can write to."
            raise InputError(storage.redact(message)) from None
        yield folder


def prune(output: Output, keep_runs: int | None) -> list[str]:
    """Remove abandoned leftovers, and the complete runs that `keep_runs` does not keep (None keeps all).

    Returns the runs whose manifest is damaged. They are left as they are.
    """
    if not run_ids(output):
        return []
    with exclusive(output):
        ours = []
        complete = {}
        damaged = []
        for run_id in run_ids(output):
            try:
                if _is_ours(run_folder(output, run_id)):
                    if manifest := read_manifest(output, run_id):
                        complete[run_id] = manifest
                    ours.append(run_id)
            except Damaged:
                damaged.append(run_id)
        kept = _kept(complete, keep_runs) if keep_runs else set(complete)
        for run_id in ours:
            if run_id in kept or _in_progress(output, run_id, complete=run_id in complete):
                continue
            if run_id not in (pointed_run(output), linked_run(output)):
                _remove_run(output, run_id)
        if storage.is_local(output):
            for path in local_path(output).glob(f"{storage.TEMPORARY_PREFIX}*"):
                with suppress(FileNotFoundError):  # a young one may be another run's probe of the cluster
                    if _is_stale(datetime.fromtimestamp(path.lstat().st_mtime, UTC)):
                        path.unlink()
    return damaged


def _kept(runs: dict[str, Manifest], count: int) -> set[str]:
    """The last `count` nights. Backfills and held runs push none out: as many again are kept of those since."""
    nights: list[str] = []
    others: list[str] = []
    for run_id, manifest in runs.items():
        is_aside = is_held(manifest) or (nights and stays_latest(runs[nights[-1]], manifest))
        (others if is_aside else nights).append(run_id)
    nights = nights[-count:]
    return {*nights, *(run_id for run_id in others[-count:] if run_id > min(nights, default=""))}


def is_short_of_room(output: Output) -> bool:
    """Whether another run like the latest might fill the disk."""
    latest = pointed_run(output) if storage.is_local(output) else None
    if latest is None:
        return False
    size = sum(path.lstat().st_size for path in local_path(run_folder(output, latest)).rglob("*"))
    return shutil.disk_usage(local_path(output)).free < ROOM_IN_RUNS * size


def _prepare_disk(output: Output) -> None:
    link = local_path(output) / LINK
    if link.exists() and not link.is_symlink():
        raise InputError(f"{link} is in the way of the link to the latest run. Move it, or choose another `output`.")
    local_path(output).mkdir(parents=True, exist_ok=True)


@contextmanager
def _locked(output: Output, folder: str) -> Iterator[None]:
    marker = local_path(folder) / MARKER
    reach = _reach_of_locks(output)
    with ExitStack() as stack:
        with exclusive(output):  # or `prune` could meet the folder before it is claimed
            marker.parent.mkdir(parents=True, exist_ok=True)
            file = stack.enter_context(marker.open("wb", buffering=0))
            fcntl.flock(file, fcntl.LOCK_EX)

            def sign() -> None:
                os.pwrite(file.fileno(), reach, 0)  # in place, as a new file would have no lock
                storage.flush(marker)

            stack.enter_context(_heartbeat(sign))
        yield


def _unlocked(folder: str) -> AbstractContextManager[None]:
    return _heartbeat(partial(storage.write_bytes, storage.join(folder, MARKER), NOBODY))


@contextmanager
def _heartbeat(sign: Callable[[], None]) -> Iterator[None]:
    done = threading.Event()

    def beat() -> None:
        while not done.wait(HEARTBEAT.total_seconds()):
            with suppress(OSError):  # only hours of missed beats would matter
                sign()

    sign()
    heart = threading.Thread(target=beat, daemon=True)
    heart.start()
    try:
        yield
    finally:
        done.set()
        heart.join()


def _reach_of_locks(output: Output) -> bytes:
    """The same for two processes only if each surely sees the other's locks: they share a kernel and a mount."""
    boot = BOOT_ID.read_text().strip() if BOOT_ID.exists() else ""
    return f"{socket.gethostname()} {boot} {local_path(output).stat().st_dev}".encode()


def _is_ours(folder: str) -> bool:
    """Whether it holds the marker, or is empty: a kill while a folder is made or removed leaves it so."""
    if storage.is_local(folder) and (local_path(folder).is_symlink() or not local_path(folder).is_dir()):
        return False
    return storage.exists(storage.join(folder, MARKER)) or not storage.list_names(folder)


def _in_progress(output: Output, run_id: str, *, complete: bool) -> bool:
    filesystem, marker = storage.locate(storage.join(run_folder(output, run_id), MARKER))
    if has_locks(output):
        try:
            with Path(marker).open("r+b") as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                if file.read() in (b"", _reach_of_locks(output)):
                    return False
        except BlockingIOError:
            return True
        except FileNotFoundError:
            return False
    if complete:
        written = filesystem.get_file_info(marker.removesuffix(MARKER) + MANIFEST).mtime
        return written is not None and datetime.now(UTC) - written < PUBLISHING_TAKES
    beaten = filesystem.get_file_info(marker).mtime
    return beaten is not None and not _is_stale(beaten)


def _is_stale(touched: datetime) -> bool:
    return datetime.now(UTC) - touched > ABANDONED_AFTER


def _discard_unpublished(output: Output, run_id: str) -> None:
    with suppress(OSError, Damaged):  # this must not hide the run's own error; `prune` takes what is left
        if read_manifest(output, run_id) is None:
            _remove_run(output, run_id)


def _remove_run(output: Output, run_id: str) -> None:
    """The manifest goes first and the marker last: half removed, a run is incomplete and still known as ours."""
    folder = run_folder(output, run_id)
    for name in sorted(storage.list_names(folder), key=lambda name: (name != MANIFEST, name == MARKER)):
        storage.remove(storage.join(folder, name))
    storage.remove(folder)
    remove_from_index(output, run_id)
