"""Try, in under a minute, what a night needs of each node and of MLflow, and say what to mend."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from importlib.util import find_spec
from typing import Any

from ... import __version__
from ..cluster.connection import running_ray
from ..cluster.devices import try_gpu
from ..cluster.nccl import meeting_place, try_nccl
from ..cluster.nodes import free_nodes, live_nodes, scalable_nodes
from ..cluster.paths import check_shared
from ..cluster.workers import plan_workers
from ..core import storage
from ..core.background import in_background
from ..core.config import Config
from ..core.errors import InputError, one_line
from ..readers.formats.snapshots import snapshot
from ..readers.layout.files import list_files
from ..tracking.champion import champion_version
from ..tracking.pins import local_folder, pin_model
from ..tracking.tracker import Tracker

SECONDS = 50
WORKER_SECONDS = 10  # for a node's worker to start, and to answer
DOWNLOAD_SECONDS = 1800
NCCL_GPUS = 2  # of each node: two try its shared memory as well as its ports
LIBRARIES = ("ray", "torch", "numpy", "pandas", "pyarrow", "lightgbm")
REMEDIES = {
    "node": "Install Nightcast there as on the head, and end any job that holds its GPUs.",
    "training": "Install torch there as on the head.",
    "weights": "Check that this machine may write to `output`.",
    "model": "Install 'nightcast[pretrained]' there, and check that this node may read `output`.",
    "data": "Check `data.path`, and that this node has credentials for it.",
    "output": "Check `output`, and that this node may write and delete there.",
    "tracking": "Check `tracking_uri`, its credentials, and that this machine may write to the experiment's files.",
}
WRONG_HOST = "Start the server with `--allowed-hosts` and the host and port of `tracking_uri`."


@dataclass(frozen=True)
class Finding:
    place: str
    subject: str
    works: bool
    text: str

    def __str__(self) -> str:
        return storage.redact(f"{'ok' if self.works else 'MEND':5}{self.place:16} {self.subject:9}{self.text}")


@dataclass(frozen=True)
class NcclPart:
    """One node's part in a trial of NCCL."""

    place: str  # where all meet
    ranks: range  # one for each of its GPUs
    size: int  # the ranks of all nodes


def examine(config: Config) -> list[Finding]:
    fetched = [_fetch_pretrained(config.pretrained, config.output)] if config.pretrained else []
    if not all(finding.works for finding in fetched):  # each node would only fail in the same way
        config = config.model_copy(update={"pretrained": None})
    deadline = time.monotonic() + SECONDS
    tracking = in_background(lambda: _try_tracking(config))
    database = in_background(lambda: _try_database(config)) if config.data.query else None
    with running_ray():
        cluster = in_background(lambda: _try_cluster(config))
        findings = [*_on_nodes(config, deadline), _finding("cluster", "plan", cluster, deadline)]
    if database:
        findings.append(_finding("database", "data", database, deadline))
    return [*fetched, *findings, _finding("MLflow", "tracking", tracking, deadline)]


def _fetch_pretrained(source: str, output: str) -> Finding:
    """Before the clock starts, as a download may take minutes."""

    def fetch() -> str:
        if not find_spec("chronos"):
            raise InputError("Its library is not installed: pip install 'nightcast[pretrained]'")
        return f"{source} is kept in {pin_model(source, output).place}"

    return _finding("pretrained", "weights", in_background(fetch), time.monotonic() + DOWNLOAD_SECONDS)


def _finding(place: str, subject: str, outcome: Future[str], deadline: float) -> Finding:
    try:
        return Finding(place, subject, True, outcome.result(max(deadline - time.monotonic(), 0)))
    except InputError as error:  # it names its own remedy
        return Finding(place, subject, False, str(error))
    except Exception as error:
        cause = one_line(error) if outcome.done() else "No answer in time"
        remedy = WRONG_HOST if "Invalid Host header" in str(error) else REMEDIES.get(subject, "")
        return Finding(place, subject, False, f"{cause.rstrip('.')}. {remedy}")


def _on_nodes(config: Config, deadline: float) -> Iterator[Finding]:
    import ray

    addresses = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
    nccl_parts = _nccl_parts() if config.gpus is not False else {}
    task = ray.remote(num_cpus=0, max_retries=0)(_try_node)
    asked = []
    for node_id, node in live_nodes().items():
        place = addresses[node_id]
        nccl = nccl_parts.get(node_id)
        gpus = len(nccl.ranks) if nccl else min(node.gpus, 1)
        there = task.options(num_gpus=gpus, scheduling_strategy=_on(node_id))
        seconds = deadline - time.monotonic() - WORKER_SECONDS
        asked.append((place, there.remote(config, place, _versions(), gpus, nccl, seconds)))
    for place, answer in asked:
        try:
            yield from ray.get(answer, timeout=max(deadline - time.monotonic(), 0.1))
        except Exception as error:
            yield Finding(place, "node", False, f"{one_line(error).rstrip('.')}. {REMEDIES['node']}")


def _on(node_id: str) -> Any:
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    return NodeAffinitySchedulingStrategy(node_id, soft=False)


def _nccl_parts() -> dict[str, NcclPart]:
    """By node id. Empty unless two GPUs are free."""
    import ray
    from ray.exceptions import RayError

    if sum(node.gpus for node in live_nodes().values()) < 2:
        return {}
    counts = {node_id: min(node.gpus, NCCL_GPUS) for node_id, node in free_nodes().items() if node.gpus}
    size = sum(counts.values())
    if size < 2:
        return {}
    on_first_node = ray.remote(num_cpus=0, scheduling_strategy=_on(next(iter(counts))))
    try:
        place = ray.get(on_first_node(meeting_place).remote(), timeout=WORKER_SECONDS)
    except RayError:  # that node's own finding will say why
        return {}
    parts = {}
    first_rank = 0
    for node_id, count in counts.items():
        parts[node_id] = NcclPart(place, range(first_rank, first_rank + count), size)
        first_rank += count
    return parts


def _try_node(
    config: Config, place: str, wanted: dict[str, str], gpus: int, nccl: NcclPart | None, seconds: float
) -> list[Finding]:
    deadline = time.monotonic() + seconds
    tries: dict[str, Callable[[], str]] = {
        "versions": lambda: _try_versions(wanted),
        "training": lambda: _try_training(on_gpu=gpus > 0 and config.gpus is not False),
        "data": lambda: _try_data(config),
        "output": lambda: _try_output(config),
    }
    if config.data.query:  # only the driver reads a database
        del tries["data"]
    if config.pretrained:
        tries["model"] = lambda: _try_pretrained(config, on_gpu=gpus > 0 and config.gpus is not False)
    if nccl:
        tries["nccl"] = lambda: _try_nccl(nccl, seconds - 1)  # which leaves a second to say so
    outcomes = {subject: in_background(each) for subject, each in tries.items()}
    return [_finding(place, subject, outcome, deadline) for subject, outcome in outcomes.items()]


def _try_nccl(part: NcclPart, seconds: float) -> str:
    outcomes = [
        in_background(partial(try_nccl, part.place, rank, part.size, f"cuda:{gpu}", seconds))
        for gpu, rank in enumerate(part.ranks)
    ]
    for outcome in outcomes:
        if fault := outcome.result():
            raise InputError(f"Training would fall back to Gloo, which is slower. {fault}")
    return f"among {part.size} GPUs"


def _versions() -> dict[str, str]:
    found = {"nightcast": __version__}
    for name in LIBRARIES:
        try:
            found[name] = metadata.version(name).partition("+")[0]  # a CPU head may have another build of torch
        except metadata.PackageNotFoundError:
            found[name] = "missing"
    return found


def _try_versions(wanted: dict[str, str]) -> str:
    found = _versions()
    if other := [f"{name}=={version}" for name, version in wanted.items() if found[name] != version]:
        raise InputError(f"Its versions differ from the driver's. Install {' '.join(other)} there.")
    return ", ".join(f"{name} {version}" for name, version in found.items())


def _try_training(*, on_gpu: bool) -> str:
    import torch

    from ...models.training import Recipe, fit

    def loss(model: torch.nn.Module, batch: Any) -> torch.Tensor:
        return model(batch[0]).square().mean()

    gpu = try_gpu() if on_gpu else None
    if gpu and gpu.fault:
        raise InputError(f"Its GPU cannot be used: {gpu.fault}")
    model, recipe = torch.nn.Conv1d(4, 4, 3).to("cuda" if gpu else "cpu"), Recipe(2, 0.01, rounds=1, bfloat16=True)
    fit(model, loss, itertools.repeat((torch.ones(2, 4, 8),)), [], recipe)
    return f"on {torch.cuda.get_device_name()} with {gpu.memory:.0f} GiB" if gpu else "on the CPU"


def _try_pretrained(config: Config, *, on_gpu: bool) -> str:
    import numpy as np

    from ...models.pretrained.chronos import Chronos, RawWindows

    assert config.pretrained
    folder = local_folder(pin_model(config.pretrained, config.output), config.output)
    windows = RawWindows(np.arange(32.0).reshape(1, 32, 1), np.empty((1, 32, 0)), np.empty((1, 33, 0)))
    Chronos(folder, "cuda" if on_gpu else "cpu").forecast(windows, [0.5])
    return f"{config.pretrained} forecasts on the {'GPU' if on_gpu else 'CPU'}"


def _try_database(config: Config) -> str:
    with snapshot(config.data.path):
        return config.data.path


def _try_data(config: Config) -> str:
    files, filesystem = list_files(config.data.path, config.output).files, storage.locate(config.data.path)[0]
    with filesystem.open_input_file(files[0].path) as file:
        file.read(4)
    return config.data.path


def _try_output(config: Config) -> str:
    probe = storage.join(config.output, storage.temporary_name())
    storage.write_bytes(probe, b"probe")
    storage.read_bytes(probe)
    storage.remove(probe)
    return config.output


def _try_cluster(config: Config) -> str:
    check_shared(config)
    absent = " Nodes that the autoscaler has not started were not tried." if scalable_nodes() else ""
    return f"Training would use {plan_workers(config)}.{absent}"


def _try_tracking(config: Config) -> str:
    tracker = Tracker(config, "doctor")
    run_id = tracker.run_id()
    if not run_id:
        raise OSError(tracker.failure)
    tracker.log_text("doctor.txt", "Written by `nightcast doctor`.")
    version = champion_version(tracker)
    tracker.close("FINISHED")
    if tracker.failure:
        raise OSError(tracker.failure)
    tracker.client.delete_run(run_id)
    return f"{config.tracking_uri}, " + (
        f"where the champion is version {version}" if version else "with no champion yet"
    )
