"""Opening a config's MLflow store and experiment, either of which may not exist yet."""

import logging
import os
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from ..core.config import Config
from ..core.sqlite import sqlite_file, with_file
from ..core.storage import redact

if TYPE_CHECKING:
    from mlflow import MlflowClient

EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}  # else the UI opens on chatbot traces
# MLflow's own defaults wait for minutes on a server that is down.
ENVIRONMENT = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
}


def open_client(config: Config) -> "tuple[MlflowClient, str]":
    """A client, and the id of the config's experiment."""
    for name, value in ENVIRONMENT.items():
        os.environ.setdefault(name, value)
    from mlflow import MlflowClient

    for name in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(name).setLevel(logging.ERROR)
    uri = str(config.tracking_uri)
    if not (database := sqlite_file(uri)):
        client = MlflowClient(uri, uri)
        return client, _experiment(client, config.name, None)
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(database.with_name(f".{database.name}.lock")):
        if not database.exists():
            _create_database(uri, database)
        client = MlflowClient(uri, uri)
        return client, _experiment(client, config.name, (database.parent / "mlruns" / config.name).as_uri())


def ui_hint(config: Config) -> str:
    """The address of MLflow's UI, or the command that opens it."""
    uri = redact(str(config.tracking_uri))
    return uri if uri.startswith("http") else f"mlflow ui --backend-store-uri {shlex.quote(uri)}"


def _create_database(uri: str, database: Path) -> None:
    """Beside its place and then moved there: a run killed half way through MLflow's migrations leaves one for good."""
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import create_engine

    unfinished = database.with_name(f".{database.name}.new")
    for leftover in database.parent.glob(".*.new*"):
        if leftover.name.startswith(unfinished.name):
            leftover.unlink()
    engine = create_engine(with_file(uri, unfinished))
    _initialize_tables(engine)
    engine.dispose()
    unfinished.replace(database)


def _experiment(client: "MlflowClient", name: str, artifacts: str | None) -> str:
    from mlflow.exceptions import MlflowException

    if not client.get_experiment_by_name(name):
        try:
            return client.create_experiment(name, artifacts, EXPERIMENT_TAGS)
        except MlflowException:
            if not client.get_experiment_by_name(name):  # else another run has just made it
                raise
    return client.get_experiment_by_name(name).experiment_id  # type: ignore[union-attr]
