"""MLflow runs. A call that fails is reported, and costs neither the run nor the calls after it."""

import hashlib
import json
import re
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import wraps
from math import isfinite
from pathlib import Path
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, TypeVar

from ... import __version__
from ..core.config import Config
from ..core.credentials import redact, safe_uri
from . import artifacts
from .store import explain_failure, open_client

if TYPE_CHECKING:
    from mlflow import MlflowClient

P = ParamSpec("P")
T = TypeVar("T")
Curve = Iterable[tuple[int, float, float]]  # step, training loss, validation loss

# A server that is down makes every call wait. Once calls in a row have wasted this long, it gets a rest.
WASTED_SECONDS = 5
REST_SECONDS = 60
# What every kind of store can hold.
LONGEST_NAME = 250
LONGEST_TEXT = 5000
DIGEST_LENGTH = 8


def guarded(method: Callable[Concatenate["Tracker", P], T]) -> Callable[Concatenate["Tracker", P], T | None]:
    """None, with the first cause in `Tracker.failure`, if MLflow fails."""

    @wraps(method)
    def call(tracker: "Tracker", /, *args: P.args, **kwargs: P.kwargs) -> T | None:
        return tracker.attempt(lambda: method(tracker, *args, **kwargs))

    return call


class Tracker:
    """One parent run. It opens in the background, since importing MLflow takes as long as starting Ray."""

    def __init__(self, config: Config, kind: str) -> None:
        self.config = config
        self.kind = kind
        self.failure: str | None = None
        self._wasted: list[float] = []  # the seconds of each call that has failed since the last that worked
        self._rests_until = 0.0
        self._opening: Future[tuple[MlflowClient, Any]] = ThreadPoolExecutor(1).submit(_open, config, kind)

    def attempt(self, call: Callable[[], T]) -> T | None:
        if (began := time.monotonic()) < self._rests_until:
            return None
        try:
            if self._opening.done() and self._opening.exception():
                self._opening = ThreadPoolExecutor(1).submit(_open, self.config, self.kind)
            result = call()
        except Exception as error:
            self.failure = self.failure or explain_failure(self.config, error)
            self._wasted.append(time.monotonic() - began)
            if len(self._wasted) >= 3 and sum(self._wasted) > WASTED_SECONDS:
                self._rests_until = time.monotonic() + REST_SECONDS
            return None
        self._wasted.clear()
        return result

    @property
    def client(self) -> "MlflowClient":
        return self._opening.result()[0]

    @property
    def run(self) -> Any:
        return self._opening.result()[1].info

    def run_id(self) -> str | None:
        opened = self._opening.done() and not self._opening.exception()
        return self.run.run_id if opened else self.attempt(lambda: self.run.run_id)

    @guarded
    def log(
        self,
        *,
        parameters: Mapping[str, Any] = {},
        metrics: Mapping[str, float | None] = {},
        tags: Mapping[str, Any] = {},
        curve: Curve = (),
        run_id: str | None = None,
    ) -> None:
        from mlflow.entities import Metric, Param, RunTag

        now = int(time.time() * 1000)
        points = [(name, value, 0) for name, value in metrics.items() if value is not None]
        for step, training, validation in curve:
            points += [("training_loss", training, step), ("validation_loss", validation, step)]
        given = {_key(name): value for name, value in _flat(parameters).items() if value is not None}
        self.client.log_batch(
            run_id or self.run.run_id,
            metrics=[Metric(_key(name), float(value), now, step) for name, value, step in points if isfinite(value)],
            params=[Param(key, storable(value)) for key, value in given.items()],
            tags=[RunTag(_key(name), storable(value)) for name, value in tags.items()],
        )

    @guarded
    def amend(self, run_id: str, metrics: Mapping[str, float | None]) -> None:
        """The metrics of an earlier run, unless it has been deleted or lies in another store."""
        if self.client.search_runs([self.run.experiment_id], f"attributes.run_id = '{run_id}'"):
            self.log(metrics=metrics, run_id=run_id)

    @guarded
    def log_child(self, name: str, kind: str, *, failed: bool = False, **logged: Any) -> None:
        tags = {"mlflow.parentRunId": self.run.run_id, "kind": kind}
        child = self.client.create_run(self.run.experiment_id, tags=tags, run_name=name[:LONGEST_NAME]).info
        self.log(run_id=child.run_id, **logged)
        self.client.set_terminated(child.run_id, "FAILED" if failed else "FINISHED")
        self._attach(child, "settings.json", json.dumps(logged["parameters"], indent=2, default=str))

    @guarded
    def log_input(self, fingerprint: str) -> None:
        from mlflow.entities import Dataset, DatasetInput

        path = safe_uri(self.config.data.path)
        kind = path.partition("://")[0] if "://" in path else "local"
        dataset = Dataset(self.config.name, fingerprint[:32], kind, json.dumps({"uri": path}))
        self.client.log_inputs(self.run.run_id, [DatasetInput(dataset, [])])

    @guarded
    def log_text(self, name: str, text: str) -> None:
        self._attach(self.run, name, text)

    def close(self, status: str) -> None:
        """Tried even during a rest, or the run would stay RUNNING for good."""
        if not self._opening.exception():
            self._rests_until = 0.0
            self.attempt(lambda: self.client.set_terminated(self.run.run_id, status))

    def _attach(self, run: Any, name: str, text: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_text(text, encoding="utf-8")
            artifacts.upload(self.client, self.config, run, Path(folder))


@contextmanager
def track(config: Config, kind: str) -> Iterator[Tracker]:
    tracker = Tracker(config, kind)
    try:
        yield tracker
    except BaseException as error:
        tracker.log(tags={"mlflow.runName": f"{kind} that failed", "outcome": "failed", "error": error})
        tracker.close("FAILED" if isinstance(error, Exception) else "KILLED")
        raise
    tracker.close("FINISHED")


def storable(value: Any) -> str:
    """As a text that MLflow can keep, without credentials."""
    return redact(str(value)).replace("\0", " ")[:LONGEST_TEXT]


def _key(name: str) -> str:
    """The name of a parameter, metric or tag as MLflow allows it: a plain relative path, and not too long.

    A name that must change gets a digest, so that two of the user's names never become one.
    """
    dotted = name.replace(":", ".")  # the path of a user's model has a colon
    is_plain_path = not dotted.startswith("..") and not {"", ".", ".."} & set(dotted.split("/"))
    if is_plain_path and len(dotted) <= LONGEST_NAME and re.fullmatch(r"[\w./ -]+", dotted):
        return dotted
    readable = re.sub(r"[^\w. -]+", "_", dotted).lstrip(".")
    digest = hashlib.sha256(name.encode()).hexdigest()[:DIGEST_LENGTH]
    return f"{readable[: LONGEST_NAME - DIGEST_LENGTH - 1]}-{digest}"


def _open(config: Config, kind: str) -> "tuple[MlflowClient, Any]":
    client, experiment = open_client(config)
    tags = {"kind": kind, "mlflow.source.name": f"nightcast {__version__}", "mlflow.source.type": "JOB"}
    if commit := _commit():
        tags["mlflow.source.git.commit"] = commit
    return client, client.create_run(experiment, tags=tags, run_name=kind)


def _commit() -> str | None:
    """Of Nightcast's own code, when that runs from a checkout."""
    root = Path(__file__).resolve().parents[2]
    if not (root / ".git").exists():
        return None
    try:
        return subprocess.run(["git", "rev-parse", "HEAD"], cwd=root, capture_output=True, text=True).stdout.strip()
    except OSError:
        return None


def _flat(nested: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in nested.items():
        key = prefix + name
        flat |= _flat(value, f"{key}.") if isinstance(value, Mapping) else {key: value}
    return flat
