"""The files of an Iceberg table's current snapshot, found without a catalog. They are then read like any others."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import pyarrow as pa
import pyarrow.fs as pafs

from ...core.errors import InputError
from .file import File, Listing

METADATA = re.compile(r"/metadata/v?(\d+)[^/]*\.metadata\.json(\.gz)?$")


def newest_metadata(paths: Sequence[str]) -> str:
    """Of a table's metadata files. Only a catalog could tell two commits of one number apart."""
    versions = {path: int(match[1]) for path in paths if (match := METADATA.search(path))}
    newest, counts = max(versions, key=lambda path: versions[path]), Counter(versions.values())
    if counts[versions[newest]] > 1 or counts[0] > 1:
        raise InputError(
            f"{newest.rpartition('/')[0]} holds rival versions of an Iceberg table, as after a failed commit or a "
            "table made anew. Set `data.path` to the .metadata.json file that your catalog names."
        )
    return newest


def list_iceberg(filesystem: pafs.FileSystem, metadata: str) -> Listing:
    root = metadata.rsplit("/", 2)[0]
    try:
        from pyiceberg.io.pyarrow import schema_to_pyarrow
    except ImportError:
        raise InputError(f"{root} is an Iceberg table. To read it, run `pip install 'nightcast[iceberg]'`.") from None
    from pyiceberg.exceptions import ValidationError

    try:
        table = _open(filesystem, metadata, root)
        snapshot = table.current_snapshot()
        manifests = snapshot.manifests(table.io) if snapshot else []
        stored = [entry.data_file for manifest in manifests for entry in manifest.fetch_manifest_entry(table.io)]
    except (ValidationError, ValueError, EOFError, NotImplementedError) as error:
        cause = str(error).splitlines()[0][:300] if str(error) else "a file is cut short"
        raise InputError(f"Cannot read the Iceberg table {root}: {cause}. Mend it, or export it as Parquet.") from None
    schema = table.schema()
    unsupported = {
        "delete files or deletion vectors": any(file.content != 0 for file in stored),
        "files other than Parquet": any(file.file_format != "PARQUET" for file in stored),
        "default values of columns": any(field.initial_default is not None for field in schema.fields),
    }
    if used := [feature for feature, is_used in unsupported.items() if is_used]:
        raise InputError(
            f"The Iceberg table {root} uses {used[0]}, which Nightcast cannot read. "
            "Rewrite its files as plain Parquet, as Spark's rewrite_data_files and rewrite_position_delete_files do."
        )
    # A column is known by its id, so that it outlives a renaming. Files that were added from outside have none.
    names: dict[int | str, str] = {field.field_id: field.name for field in schema.fields}
    for mapped in table.name_mapping() or ():
        names |= {name: names[mapped.field_id] for name in mapped.names if mapped.field_id in names}
    types, specs = schema_to_pyarrow(schema), table.specs()

    def constants(file: Any) -> dict[str, pa.Scalar]:
        return {
            names[field.source_id]: pa.scalar(file.partition[index], types.field(names[field.source_id]).type)
            for index, field in enumerate(specs[file.spec_id].fields)
            if str(field.transform) == "identity" and field.source_id in names
        }

    files = [
        File(table.io.path_of(file.file_path), file.file_size_in_bytes, 0, constants=constants(file), names=names)
        for file in stored
    ]
    return Listing(sorted(files, key=lambda file: file.path), version=f"iceberg:{snapshot and snapshot.snapshot_id}")


def _open(filesystem: pafs.FileSystem, metadata: str, root: str) -> Any:
    from pyiceberg.catalog.noop import NoopCatalog
    from pyiceberg.io.pyarrow import PyArrowFile, PyArrowFileIO
    from pyiceberg.serializers import FromInputFile
    from pyiceberg.table import StaticTable

    content = FromInputFile.table_metadata(PyArrowFile(metadata, metadata, filesystem))
    written_at = content.location.rstrip("/") + "/"

    class Store(PyArrowFileIO):
        """The store of `data.path`. A table's paths are absolute, and it may have been copied from elsewhere."""

        def path_of(self, location: str) -> str:
            if location.startswith(written_at):
                return f"{root}/{location.removeprefix(written_at)}"
            return re.sub(r"^(s3[an]?://|file:(//)?)", "", location)

        def new_input(self, location: str) -> PyArrowFile:
            return PyArrowFile(location, self.path_of(location), filesystem)

    return StaticTable(("nightcast", "input"), content, metadata, Store(), NoopCatalog("none"))
