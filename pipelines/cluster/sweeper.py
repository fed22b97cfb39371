"""A process that waits for the driver to finish or die, and then ends what is left of its embedded Ray.

When a driver is killed, Ray's agents and any worker that was starting linger for a minute.
"""

import secrets
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

TAG = "NIGHTCAST_EMBEDDED_RAY"


@contextmanager
def sweeper() -> Iterator[dict[str, str]]:
    """Gives environment variables. No process that is started with them outlives this block, or this process."""
    import psutil

    tag = secrets.token_hex(8)
    command = [sys.executable, "-I", __file__, tag, str(Path(psutil.__file__).parents[1])]
    # In a session of its own, it is spared by a signal to the driver's group.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True) as process:
        try:
            yield {TAG: tag, "SPT_NOENV": "1"}  # or a Ray process overwrites its environment with its title
        finally:
            process.communicate(b"\n")


def _sweep(tag: str) -> bool:
    import psutil

    found = False
    for pid in psutil.pids():
        with suppress(psutil.Error, OSError):
            process = psutil.Process(pid)
            if process.environ().get(TAG) == tag:
                process.kill()
                found = True
    return found


if __name__ == "__main__":
    sys.path.append(sys.argv[2])
    sys.stdin.readline()  # returns at once if the driver dies
    for _ in range(100):  # a process may have started another meanwhile
        if not _sweep(sys.argv[1]):
            break
