"""Where an embedded Ray keeps its logs, its sockets and the rows that do not fit in memory."""

import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .environment import variables

LONGEST_PATH = 35  # bytes; Ray adds up to 68 for a socket, whose whole path may have 103


@contextmanager
def private_temporary_folder() -> Iterator[None]:
    """Ray opens every folder that it makes to all users, so it is given a closed one to make them in."""
    usual = os.environ.get("TMPDIR", "/tmp") if sys.platform == "linux" else "/tmp"
    folder = _closed_folder_in(Path(os.environ.get("RAY_TMPDIR", usual)).absolute())
    with ExitStack() as stack:
        if len(bytes(folder)) > LONGEST_PATH or {"?", "#"} & set(str(folder)):  # torch reads the path as a URL
            link = Path(stack.enter_context(tempfile.TemporaryDirectory(dir="/tmp")), "link")
            link.symlink_to(folder)
            folder = link
        stack.enter_context(variables({"RAY_TMPDIR": str(folder)}))
        yield


def _closed_folder_in(parent: Path) -> Path:
    """The same one for each run of a user, unless someone else has taken its name or may enter it."""
    folder = parent / f"nightcast-{os.geteuid()}"
    with suppress(FileExistsError):
        folder.mkdir(mode=0o700, parents=True)
    found = folder.lstat()
    if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077:
        return folder
    return Path(tempfile.mkdtemp(prefix=f"{folder.name}-", dir=parent))
