"""Local paths on a cluster: whether every node sees them, and whether they outlive the job."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ..core import storage
from ..core.config import Config
from ..core.errors import InputError
from .nodes import live_nodes, scalable_nodes

_WORKING_DIR = re.compile(r".*/runtime_resources/working_dir_files/[^/]+/?")
_NETWORK_DISK = re.compile(r"nfs|cifs|smb|lustre|ceph|gpfs|beegfs|gluster|weka|virtiofs|9p|fuse\.")


def lasting_folder(folder: Path, name: str = "") -> Path:
    """`folder`, or a place under ~/nightcast-jobs/`name` if Ray will delete it along with a job's working dir."""
    text = str(folder.absolute())
    working_dir = _WORKING_DIR.match(text)
    return Path.home() / "nightcast-jobs" / name / text[working_dir.end() :] if working_dir else folder


def check_shared(config: Config) -> None:
    """Refuse a local data or output path that some node of the cluster, now or later, cannot see."""
    nodes = list(live_nodes())
    if len(nodes) == 1 and not scalable_nodes():
        return
    will_be_copied = len(nodes) == 1 and _WORKING_DIR.match(config.data.path)  # by Ray, to each node that joins
    if storage.is_local(config.data.path) and not will_be_copied:
        data = Path(storage.locate(config.data.path)[1])
        if witness := _first_file(data):  # missing data is for ingest to explain
            _require_visible("data.path", data, witness, nodes)
    if storage.is_local(config.output):
        output = Path(storage.locate(config.output)[1])
        with _probe(output) as witness:
            _require_visible("output", output, witness, nodes)


def _require_visible(key: str, path: Path, witness: Path, nodes: list[str]) -> None:
    # With the head alone there is no other node to ask yet, so the kind of disk must decide.
    if not (_seen_by_all(witness, nodes) if len(nodes) > 1 else _on_network_disk(witness)):
        raise InputError(
            f"`{key}` is {path}, which not every node of this cluster can see. "
            "Use an s3://, gs:// or abfss:// URI, or a network disk that every node mounts at the same path."
        )


def _seen_by_all(path: Path, nodes: list[str]) -> bool:
    import ray
    from ray.exceptions import RayError
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    def exists() -> bool:
        return path.parent.is_dir() and path.name in os.listdir(path.parent)  # noqa: PTH208  # refreshes NFS's cache

    task = ray.remote(num_cpus=0)(exists)
    answers = [task.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, False)).remote() for node in nodes]
    for answer in answers:
        try:
            if not ray.get(answer):
                return False
        except PermissionError:
            return False
        except RayError:  # a node that has just been lost will run nothing
            continue
    return True


def _on_network_disk(path: Path) -> bool:
    import psutil

    mounts = [mount for mount in psutil.disk_partitions(all=True) if path.resolve().is_relative_to(mount.mountpoint)]
    mounts.sort(key=lambda mount: len(mount.mountpoint))
    return bool(mounts and _NETWORK_DISK.match(mounts[-1].fstype))


def _first_file(data: Path) -> Path | None:
    matches = [data] if data.exists() else Path(data.anchor).glob(str(data.relative_to(data.anchor)))
    files = (file for match in matches for file in (match.rglob("*") if match.is_dir() else [match]))
    return next((file for file in files if file.is_file()), None)


@contextmanager
def _probe(output: Path) -> Iterator[Path]:
    """A fresh file: each node may well have an output folder of its own under the same name."""
    probe = storage.temporary_beside(output / "probe")
    try:
        storage.write_bytes(probe, b"")
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write to {output}: {error.strerror}. Set `output` to a writable folder.") from None
    try:
        yield probe
    finally:
        storage.remove(probe)
