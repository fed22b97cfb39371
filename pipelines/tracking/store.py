"""Opening a config's MLflow store and experiment, either of which may not exist yet."""

import logging
import os
import re
import shlex
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from ..core.config import Config
from ..core.credentials import escaped, redact_reply, safe_uri
from ..core.errors import one_line
from ..core.sqlite import sqlite_file, with_file
from ..core.storage import flush
from .artifacts import kept_with_output

if TYPE_CHECKING:
    from mlflow import MlflowClient

DATABASE = re.compile(r"(postgresql|mysql|mssql|sqlite)(\+\w+)?://")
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
    for variable, value in ENVIRONMENT.items():
        os.environ.setdefault(variable, value)
    from mlflow import MlflowClient

    for library in ("mlflow", "alembic", "urllib3"):
        logging.getLogger(library).setLevel(logging.ERROR)
    uri, name = str(config.tracking_uri), experiment_name(config)
    if not (database := sqlite_file(uri)):
        client = MlflowClient(uri, registry_uri(config))
        # A server has a place for files. With a bare database MLflow would use the current folder, which may not last.
        return client, _experiment(client, name, kept_with_output(config) if DATABASE.match(uri) else None)
    database.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(database.with_name(f".{database.name}.lock")):
        if not database.exists():
            _create_database(uri, database)
        client = MlflowClient(uri, registry_uri(config))
        return client, _experiment(client, name, (database.parent / "mlruns" / config.name).as_uri())


def experiment_name(config: Config) -> str:
    """Databricks takes only a path in the workspace."""
    name = config.experiment or config.name
    return f"/Shared/{name}" if str(config.tracking_uri).startswith("databricks") and name[0] != "/" else name


def registry_uri(config: Config) -> str:
    """On Databricks it is Unity Catalog, as the workspace's own registry has no aliases."""
    beside_runs = re.sub(r"^databricks(?=$|://)", "databricks-uc", str(config.tracking_uri))
    return config.registry_uri or escaped(os.environ.get("MLFLOW_REGISTRY_URI", "")) or beside_runs


def is_unity_catalog(config: Config) -> bool:
    return registry_uri(config).startswith(("databricks-uc", "uc:"))


def model_name(config: Config) -> str:
    if is_unity_catalog(config) and config.name.count(".") != 2:
        raise ValueError(f"Unity Catalog needs a three-part name. Write `name: CATALOG.SCHEMA.{config.name}`.")
    return config.name


def ui_hint(config: Config) -> str:
    """The address of MLflow's UI, or the command that opens it."""
    uri = safe_uri(str(config.tracking_uri))
    if uri.startswith("databricks"):
        return f"the experiment {experiment_name(config)} on Databricks"
    return uri if uri.startswith("http") else f"mlflow ui --backend-store-uri {shlex.quote(uri)}"


def explain_failure(config: Config, error: BaseException) -> str:
    """In one line, without the secrets of either store."""
    return redact_reply(redact_reply(one_line(error), str(config.tracking_uri)), registry_uri(config))


def _create_database(uri: str, database: Path) -> None:
    """Under another name first, because a database whose migrations were cut short can never be opened again."""
    from mlflow.store.db.utils import _initialize_tables
    from sqlalchemy import create_engine, event

    unfinished = database.with_name(f".{database.name}.new")
    for leftover in database.parent.glob(".*.new*"):
        if leftover.name.startswith(unfinished.name):
            leftover.unlink()
    engine = create_engine(with_file(uri, unfinished))
    event.listen(engine, "connect", lambda connection, _: connection.execute("PRAGMA synchronous = OFF"))
    _initialize_tables(engine)
    engine.dispose()
    flush(unfinished)  # once, instead of after each migration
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
