"""Delivery to a Delta table, in one commit."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.fs as pafs

from ...core import storage
from ...core.config import Delivery
from ...core.errors import InputError, one_line
from ...readers.formats.delta import OUTAGE, delta_address
from .ownership import Owner
from .rows import ORIGIN, RUN_ID, Rows, not_ours, other_type

if TYPE_CHECKING:
    from deltalake import DeltaTable
    from pyarrow.dataset import Dataset

MARK = "nightcast.deliveryVersion"
VERSION = "1"
OWNER = "nightcast.owner"
LOG = "_delta_log"
FILE_BYTES = 32 * 2**20  # the writer holds a file in memory


def deliver_to_delta(delivery: Delivery, rows: Rows, owner: Owner) -> bool:
    """Returns False, and changes nothing, if that would replace newer rows."""
    try:
        from deltalake.exceptions import CommitFailedError, DeltaError
    except ImportError:
        raise InputError("To deliver to a Delta table, run `pip install 'nightcast[delta]'`.") from None
    schema = pa.schema([(field.name, _in_utc(field.type)) for field in rows.schema])
    try:
        table = _open(delivery.to, schema, owner)
        # Through Arrow's file system, as deltalake's own cannot be read while deltalake writes.
        filesystem, root = storage.locate(delivery.to)
        held = table.to_pyarrow_dataset(filesystem=pafs.SubTreeFileSystem(root, filesystem))
        _claim(table, owner)
        if delivery.mode == "append":
            _append(table, held, rows, schema)
        elif owner.gives_way(rows.run_id, _newer_runs(held, rows)):
            return False
        else:
            _write(table, schema, rows.batches(), schema_mode="overwrite")
    except (DeltaError, OSError) as error:
        if isinstance(error, CommitFailedError) or OUTAGE.search(str(error)):
            raise ConnectionError(one_line(error)) from None
        raise
    with suppress(DeltaError, OSError):  # the rows have arrived, and the next delivery tries again
        table.vacuum(dry_run=False)
    return True


def _in_utc(kind: pa.DataType) -> pa.DataType:
    return pa.timestamp("us", "UTC") if pa.types.is_timestamp(kind) and kind.tz else kind


def _open(folder: str, schema: pa.Schema, owner: Owner) -> "DeltaTable":
    """A new table is created empty. Files without a log, left by a kill, would pass for somebody else's."""
    from deltalake import DeltaTable

    uri, stated = delta_address(*storage.locate(folder))
    options = {name: value for name, value in stated.items() if value}
    if not storage.exists(storage.join(folder, LOG)) and storage.list_names(folder):
        raise not_ours("what is in that folder", "to")
    if storage.is_local(folder):
        storage.locate(folder)[0].create_dir(uri)
    if DeltaTable.is_deltatable(uri, options):
        table = DeltaTable(uri, storage_options=options)
    else:
        marks = {MARK: VERSION, OWNER: owner.mark}
        marked: dict[str, Any] = {"configuration": marks, "raise_if_key_not_exists": False}
        table = DeltaTable.create(uri, schema, mode="ignore", storage_options=options, **marked)
    if table.metadata().configuration.get(MARK) != VERSION:
        raise not_ours("that Delta table", "to")
    return table


def _claim(table: "DeltaTable", owner: Owner) -> None:
    mark = table.metadata().configuration.get(OWNER, "")
    if mark != owner.mark:
        owner.require_own(mark)
        table.alter.set_table_properties({OWNER: owner.mark}, raise_if_not_exists=False)


def _newer_runs(held: "Dataset", rows: Rows) -> set[str]:
    """By the rule that keeps a run from becoming the latest."""
    rivals = held if rows.is_backfill else held.filter(pc.field(RUN_ID) > rows.run_id)
    if not rivals.count_rows():  # first, as the type of `origin` may have changed
        return set()
    newer = rivals if rows.origin is None else rivals.filter(pc.field(ORIGIN) > rows.origin)
    return {run_id for batch in newer.to_batches(columns=[RUN_ID]) for run_id in pc.unique(batch[RUN_ID]).to_pylist()}


def _append(table: "DeltaTable", held: "Dataset", rows: Rows, schema: pa.Schema) -> None:
    for field in held.schema:
        if field.name in schema.names and schema.field(field.name).type != field.type:
            raise other_type(field.name, field.type, schema.field(field.name).type)
    if rows.origin is None:
        return
    merged = pa.unify_schemas([held.schema, schema])
    # These are times or numbers, so they need no escaping.
    origins = ", ".join(f"'{origin}'" for origin in [*rows.earlier_origins, rows.origin])
    batches = chain(rows.batches(), _others_from_earlier_origins(held, rows, schema))
    _write(table, merged, batches, schema_mode="merge", predicate=f"{ORIGIN} IN ({origins})")


def _others_from_earlier_origins(held: "Dataset", rows: Rows, schema: pa.Schema) -> Iterator[pa.RecordBatch]:
    """A commit replaces whole origins. So it must write again the rows of series that have since moved on."""
    if not rows.earlier_origins:
        return
    keys = rows.series_and_origin()
    key_schema = pa.schema([schema.field(name) for name in keys])
    is_earlier = pc.field(ORIGIN).isin(pa.array(rows.earlier_origins, schema.field(ORIGIN).type))
    parts = (pa.table(batch).cast(key_schema).filter(is_earlier) for batch in rows.batches(keys))
    stalled = pa.concat_tables(part.group_by(keys).aggregate([]) for part in parts)
    for file in held.get_fragments(is_earlier):
        earlier = file.to_table(schema=held.schema, filter=is_earlier)
        yield from earlier.join(stalled, keys, join_type="left anti").to_batches()


def _write(table: "DeltaTable", schema: pa.Schema, batches: Iterator[pa.RecordBatch], **how: Any) -> None:
    from deltalake import CommitProperties, write_deltalake

    def fitted(batch: pa.RecordBatch) -> pa.RecordBatch:
        columns = [batch[name] if name in batch.schema.names else pa.nulls(len(batch)) for name in schema.names]
        return pa.record_batch(columns, schema.names).cast(schema)

    reader = pa.RecordBatchReader.from_batches(schema, map(fitted, batches))
    # If another delivery commits first, this one must start again and look at that one's rows.
    once = CommitProperties(max_commit_retries=0)
    write_deltalake(table, reader, mode="overwrite", target_file_size=FILE_BYTES, commit_properties=once, **how)
