"""Try, in under a minute, what a night needs of each node and of MLflow, and say what to mend."""

import itertools
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from ... import __version__
from ..cluster import plan_workers
from ..cluster.connection import running_ray
from ..cluster.devices import try_gpu
from ..cluster.nodes import live_nodes, scalable_nodes
from ..cluster.paths import check_shared
from ..core import storage
from ..core.background import in_background
from ..core.config import Config
from ..core.errors import InputError, one_line
from ..readers.files import list_files
from ..tracking.champion import champion_version
from ..tracking.tracker import Tracker

SECONDS = 50
LIBRARIES = ("ray", "torch", "numpy", "pandas", "pyarrow", "lightgbm")
REMEDIES = {
    "node": "Install Nightcast there as on the head, and end any job that holds its GPUs.",
    "training": "Install torch there as on the head.",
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


def examine(config: Config) -> list[Finding]:
    deadline = time.monotonic() + SECONDS
    tracking = in_background(lambda: _try_tracking(config))
    with running_ray():
        cluster = in_background(lambda: _try_cluster(config))
        findings = [*_on_nodes(config, deadline), _finding("cluster", "plan", cluster, deadline)]
    return [*findings, _finding("MLflow", "tracking", tracking, deadline)]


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
    from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

    addresses = {node["NodeID"]: node["NodeManagerAddress"] for node in ray.nodes()}
    task, asked = ray.remote(num_cpus=0, max_retries=0)(_try_node), []
    for node_id, node in live_nodes().items():
        there = task.options(
            num_gpus=min(node.gpus, 1), scheduling_strategy=NodeAffinitySchedulingStrategy(node_id, False)
        )
        seconds = deadline - time.monotonic() - 10  # its worker has to start, and to answer
        asked.append((addresses[node_id], there.remote(config, addresses[node_id], _versions(), node.gpus, seconds)))
    for place, answer in asked:
        try:
            yield from ray.get(answer, timeout=max(deadline - time.monotonic(), 0.1))
        except Exception as error:
            yield Finding(place, "node", False, f"{one_line(error).rstrip('.')}. {REMEDIES['node']}")


def _try_node(config: Config, place: str, wanted: dict[str, str], gpus: int, seconds: float) -> list[Finding]:
    deadline = time.monotonic() + seconds
    tries: dict[str, Callable[[], str]] = {
        "versions": lambda: _try_versions(wanted),
        "training": lambda: _try_training(on_gpu=gpus > 0 and config.gpus is not False),
        "data": lambda: _try_data(config),
        "output": lambda: _try_output(config),
    }
    outcomes = {subject: in_background(each) for subject, each in tries.items()}
    return [_finding(place, subject, outcome, deadline) for subject, outcome in outcomes.items()]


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
    run_id = tracker.run.run_id
    tracker.log_text("doctor.txt", "Written by `nightcast doctor`.")
    version = champion_version(tracker)
    tracker.close("FINISHED")
    if tracker.failure:
        raise OSError(tracker.failure)
    tracker.client.delete_run(run_id)
    return f"{config.tracking_uri}, " + (
        f"where the champion is version {version}" if version else "with no champion yet"
    )
