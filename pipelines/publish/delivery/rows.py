"""The rows to deliver: one table of a published run, read a batch at a time."""

from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...core import storage
from ...core.config import Config
from ...core.errors import InputError
from ..layout import run_folder

BATCH_ROWS = 50_000
ORIGIN = "origin"
RUN_ID = "run_id"
UINT64_DIGITS = 20


class Rows:
    """Every row has an `origin` and a `run_id`, and every column has a type that SQL and Delta know.

    To the destination, two names are the same if `fold` makes them so.
    """

    def __init__(self, config: Config, manifest: dict[str, Any], table: str, fold: Callable[[str], str]) -> None:
        self.run_id: str = manifest["run_id"]
        self.is_backfill = manifest["as_of"] is not None
        self._folder = run_folder(config.output, self.run_id)
        self._files = self._files_of(table)
        if not self._files:
            raise InputError(f"The run has no table `{table}`. Ask for it in the config, or change `deliver.table`.")
        self.count: int = manifest["rows"][table]

        stored = _schema_of(self._files[0])
        origin = datetime.fromisoformat(manifest["origin"])
        self._added = {} if ORIGIN in stored.names else {ORIGIN: origin.astimezone(UTC) if origin.tzinfo else origin}
        self._added[RUN_ID] = manifest["run_id"]
        self.fold = fold
        self._names = _distinct_names(stored.names, list(self._added), config.data.time, fold)
        fields = [(self._names[field.name], _portable(field.type)) for field in stored]
        fields += [(name, pa.scalar(value).type) for name, value in self._added.items()]
        self.schema = pa.schema(fields)

        origins: set[Any] = set()
        for batch in self.batches([ORIGIN]):
            origins.update(pc.unique(batch[ORIGIN]).to_pylist())
        self.origin = max(origins, default=None)
        # With `origin: per_series`, a series that has not advanced is forecast from the same origin again.
        self.earlier_origins = sorted(origins - {self.origin})

    def batches(self, columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
        """Raises at the end if rows are missing, so that no destination commits a part of the table."""
        schema = pa.schema([self.schema.field(name) for name in columns or self.schema.names])
        stored = {old: new for old, new in self._names.items() if new in schema.names}
        count = 0
        for uri in self._files:
            filesystem, path = storage.locate(uri)
            with filesystem.open_input_file(path) as file:
                parquet = pq.ParquetFile(file)
                for batch in parquet.iter_batches(BATCH_ROWS, columns=list(stored) or None, use_threads=False):
                    count += len(batch)
                    renamed = batch.rename_columns([self._names[name] for name in batch.schema.names])
                    yield pa.record_batch([self._column(renamed, field) for field in schema], schema=schema)
        if count != self.count:
            raise InputError(f"The run's files hold {count:,} of its {self.count:,} rows. Run `nightcast run` again.")

    def series_and_origin(self) -> list[str]:
        """The columns that say whose forecast a row belongs to."""
        names = _schema_of(self._files_of("series")[0]).names
        ids = names[: names.index("target")]
        return [*(self._names[name] for name in ids if name in self._names), ORIGIN]

    @property
    def renamed(self) -> dict[str, str]:
        return {old: new for old, new in self._names.items() if old != new}

    def _column(self, batch: pa.RecordBatch, field: pa.Field) -> pa.Array:
        if field.name in self._added:
            return pa.repeat(pa.scalar(self._added[field.name], field.type), len(batch))
        return batch[field.name].cast(field.type)

    def _files_of(self, table: str) -> list[str]:
        names = storage.list_names(storage.join(self._folder, table))
        return [storage.join(self._folder, table, name) for name in names if name.endswith(".parquet")]


def not_ours(place: str, key: str) -> InputError:
    return InputError(f"Nightcast did not create {place}, and leaves it as it is. Choose another `deliver.{key}`.")


def other_type(column: str, held: object, wanted: object) -> InputError:
    return InputError(
        f"The column `{column}` holds {held}, and tonight's is {wanted}. Remove the table, or deliver to another."
    )


def _distinct_names(
    stored: list[str], added: list[str], times: list[str], fold: Callable[[str], str]
) -> dict[str, str]:
    """Each stored column's name at the destination. Nightcast's own, which are in lower case, keep theirs."""
    taken = set(added)
    names = {}
    for name in sorted(stored, key=lambda name: name != name.lower()):
        new = name
        if fold(name) in taken:
            new += "_time" if name in times else "_id"
            while fold(new) in {*taken, *map(fold, stored)}:
                new += "_"
        taken.add(fold(new))
        names[name] = new
    return names


def _schema_of(uri: str) -> pa.Schema:
    filesystem, path = storage.locate(uri)
    return pq.read_schema(path, filesystem=filesystem)


def _portable(kind: pa.DataType) -> pa.DataType:
    """A type for the same values, which also stays the same when the input's is widened."""
    if pa.types.is_dictionary(kind):
        return _portable(kind.value_type)
    if pa.types.is_uint64(kind):
        return pa.decimal128(UINT64_DIGITS)
    if pa.types.is_integer(kind):
        return pa.int64()
    if pa.types.is_floating(kind):
        return pa.float64()
    if pa.types.is_timestamp(kind):
        return pa.timestamp("us", kind.tz)
    if pa.types.is_date(kind):
        return pa.date32()
    if pa.types.is_boolean(kind) or pa.types.is_decimal128(kind):
        return kind
    if pa.types.is_binary(kind) or pa.types.is_large_binary(kind) or pa.types.is_fixed_size_binary(kind):
        return pa.binary()
    return pa.string()
