"""The files of a Delta table's current version. They are then read like any others."""

import re
from typing import Any
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.fs as pafs

from ...core.errors import InputError
from ...core.storage import redact
from .file import File, Listing

# The table features that can be read: they leave the files as plain Parquet, or are checked file by file.
READER_FEATURES = {"timestampNtz", "v2Checkpoint", "vacuumProtocolCheck", "variantType", "deletionVectors"}
OUTAGE = re.compile(r"error sending request|timed out|status code:? (5\d\d|429|408)", re.IGNORECASE)


def list_delta(filesystem: pafs.FileSystem, root: str) -> Listing:
    try:
        from deltalake import DeltaTable
        from deltalake.exceptions import DeltaError
    except ImportError:
        raise InputError(f"{root} is a Delta table. To read it, run `pip install 'nightcast[delta]'`.") from None
    uri, options = delta_address(filesystem, root)
    try:
        table = DeltaTable(uri, storage_options={name: value for name, value in options.items() if value})
        features = set(table.protocol().reader_features or ()) - READER_FEATURES - {"columnMapping"}
        if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
            features.add("column mapping")
        if features:
            raise _unsupported(root, ", ".join(sorted(features)), "Export it as plain Parquet")
        added = pa.table(table.get_add_actions())
    except (DeltaError, OSError) as error:
        if OUTAGE.search(str(error)):
            raise ConnectionError(redact(str(error))) from None
        cause = redact(str(error)).splitlines()[0][:300]
        raise InputError(f"Cannot read the Delta table {root}: {cause}. Mend it, or export it as Parquet.") from None
    if "deletion_vector" in added.column_names and added["deletion_vector"].null_count < len(added):
        raise _unsupported(root, "deletion vectors", "Apply them with REORG TABLE ... APPLY (PURGE)")
    if any("://" in path or path.startswith(("/", "file:")) for path in added["path"].to_pylist()):
        raise _unsupported(root, "another table's files, as a shallow clone does", "Make a deep clone")
    partitions = added["partition"] if "partition" in added.column_names else [{}] * len(added)
    rows = added.select(["path", "size_bytes", "modification_time"]).to_pylist()
    files = [
        File(f"{root}/{unquote(row['path'])}", row["size_bytes"], row["modification_time"], constants=dict(values))
        for row, values in zip(rows, partitions, strict=True)
    ]
    return Listing(sorted(files, key=lambda file: file.path), version=f"delta:{table.version()}")


def _unsupported(root: str, feature: str, remedy: str) -> InputError:
    return InputError(f"The Delta table {root} uses {feature}, which Nightcast cannot read. {remedy}.")


def delta_address(filesystem: pafs.FileSystem, root: str) -> tuple[str, dict[str, Any]]:
    """The same place and credentials, as deltalake names them."""
    if filesystem.type_name == "local":
        return root, {}
    stated: dict[str, Any] = filesystem.__reduce__()[1][0]  # Arrow has no other way to ask
    if filesystem.type_name != "s3" and (stated.get("endpoint_override") or stated.get("dfs_storage_scheme") == "http"):
        raise InputError(f"The Delta table {root} cannot be read through `endpoint_override`, except on S3. Remove it.")
    if filesystem.type_name == "gcs":
        return f"gs://{root}", {"google_skip_signature": "true" if stated["anonymous"] else None}
    if filesystem.type_name == "abfs":
        keys = {f"azure_storage_{name}": stated.get(name) for name in ("account_name", "account_key", "sas_token")}
        return f"az://{root}", keys
    return f"s3://{root}", {
        "aws_access_key_id": stated["access_key"],
        "aws_secret_access_key": stated["secret_key"],
        "aws_session_token": stated["session_token"],
        "aws_region": stated["region"],
        "aws_endpoint_url": stated["endpoint_override"] and f"{stated['scheme']}://{stated['endpoint_override']}",
        "aws_allow_http": "true" if stated["scheme"] == "http" else None,
    }
