"""The files of MLflow's runs.

MLflow moves them, with two exceptions in which Arrow does: inside `output`, whose credentials MLflow does not have,
and in a cloud whose client library (boto3, say) is not installed.
"""

import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from ..cluster.paths import lasting_folder
from ..core import storage
from ..core.config import Config
from ..core.object_stores import split_query

if TYPE_CHECKING:
    from mlflow import MlflowClient

FOLDER = "mlruns"
CLIENT_LIBRARIES = {"s3": "boto3", "gs": "google.cloud.storage", "abfss": "azure.storage.filedatalake"}


def kept_with_output(config: Config) -> str:
    """A lasting place for files, as MLflow spells it and without credentials."""
    if storage.is_local(config.output):
        return Path(storage.locate(config.output)[1], FOLDER).as_uri()
    scheme, _, rest = storage.redact(split_query(config.output)[0]).partition("://")
    return storage.join({"s3a": "s3", "gcs": "gs", "abfs": "abfss"}.get(scheme, scheme) + "://" + rest, FOLDER)


def upload(client: "MlflowClient", config: Config, run: Any, folder: Path) -> str:
    """Add what is in `folder` to a run's files. Returns the URI under which they lie."""
    uri: str = run.artifact_uri
    if storage.is_local(uri) and lasting_folder(path := Path(uri.removeprefix("file://"))) != path:
        uri = f"{kept_with_output(config)}/{run.run_id}/artifacts"  # its experiment was made in a job's working dir
    if not _needs_arrow(config, uri):
        client.log_artifacts(run.run_id, str(folder))
        return uri
    for file in filter(Path.is_file, folder.rglob("*")):
        storage.write_bytes(storage.join(_for_arrow(config, uri), *file.relative_to(folder).parts), file.read_bytes())
    return uri


def download(client: "MlflowClient", config: Config, version: Any, part: str, folder: Path) -> str:
    """A place from which `storage` can read a part of a model version. `folder` may be used for a copy."""
    if _needs_arrow(config, version.source):
        return storage.join(_for_arrow(config, version.source), part)
    return client.download_artifacts(version.run_id, f"model/{part}", str(folder))


def remove(config: Config, uri: str) -> None:
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    if _needs_arrow(config, uri):
        storage.remove(_for_arrow(config, uri))
    elif not uri.startswith("dbfs:"):  # Databricks keeps a run's files for as long as the run
        parent, _, name = uri.rpartition("/")
        get_artifact_repository(parent, tracking_uri=config.tracking_uri).delete_artifacts(name)


def _needs_arrow(config: Config, uri: str) -> bool:
    if _in_output(config, uri):
        return True
    try:
        if library := CLIENT_LIBRARIES.get(uri.partition("://")[0]):
            import_module(library)
    except ImportError:
        return True
    return False


def _in_output(config: Config, uri: str) -> bool:
    return uri.startswith(kept_with_output(config) + "/")


def _for_arrow(config: Config, uri: str) -> str:
    if _in_output(config, uri):
        return storage.join(config.output, FOLDER, unquote(uri.removeprefix(kept_with_output(config))))
    endpoint = os.environ.get("MLFLOW_S3_ENDPOINT_URL")
    return f"{uri}?endpoint_override={endpoint}" if endpoint and uri.startswith("s3://") else uri
