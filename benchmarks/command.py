"""Run the `nightcast` command as a user would, and measure it from outside."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

NIGHTCAST = [sys.executable, "-m", "nightcast"]
HELD = 4  # the command's exit status


@dataclass(frozen=True)
class Cost:
    """Peaks in MB, sampled twice a second. The workers' is their sum, without the object store that they share."""

    seconds: float
    driver: float
    workers: float
    store: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.1f} s; MB: driver {self.driver:,.0f}, workers {self.workers:,.0f}, store {self.store:,.0f}"
        )


def write_config(folder: Path, **keys: Any) -> Path:
    """The output is `folder`/forecasts."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "nightcast.yaml").write_text(json.dumps(keys, default=str))
    return folder / "nightcast.yaml"


def manifest(config: Path) -> dict[str, Any]:
    return json.loads((config.parent / "forecasts" / "latest" / "manifest.json").read_text())


def nightcast(*arguments: str | Path) -> Cost:
    return measure([*NIGHTCAST, *map(str, arguments)])


def publish(verb: str, config: Path) -> Cost:
    """A night that the audit holds is released. A public panel may really lose many of its series at once."""
    return measure([*NIGHTCAST, verb, str(config)], if_held=lambda: nightcast("release", config))


def measure(command: list[str], if_held: Callable[[], object] | None = None) -> Cost:
    began, idle, driver, workers, store = time.monotonic(), _shared_memory(), 0, 0, 0
    with tempfile.TemporaryFile("w+") as log:
        process = psutil.Popen(command, stdout=log, stderr=log)
        while True:
            with suppress(psutil.Error):
                driver = max(driver, process.memory_info().rss)
                sizes = [child.memory_info() for child in process.children(recursive=True) if "ray::" in child.name()]
                workers = max(workers, sum(size.rss - size.shared for size in sizes))
                store = max(store, _shared_memory() - idle)
            with suppress(psutil.TimeoutExpired):
                status = process.wait(0.5)
                break
        if status == HELD and if_held:
            if_held()
        elif status:
            log.seek(0)
            raise subprocess.SubprocessError(f"{command} exited with {status}:\n{log.read()[-3000:]}")
    return Cost(time.monotonic() - began, driver / 1e6, workers / 1e6, store / 1e6)


def _shared_memory() -> int:
    disk = os.statvfs("/dev/shm")
    return (disk.f_blocks - disk.f_bfree) * disk.f_frsize
