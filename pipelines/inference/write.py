"""Make a task's tables through Ray Data, write them, and verify them as they lie in storage."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Generic

import numpy as np
from ray.data import Dataset

from ..core import storage
from ..core.panel import Panel
from .gpus import GpuPool
from .mapping import map_tables
from .tables import Note, TableMaker, Tables, Unverified

FILE_ROWS = 1_000_000


@dataclass(frozen=True)
class Written(Generic[Note]):
    rows: Counter[str]  # by table
    notes: list[Note]  # one for each part of the panel


@dataclass(frozen=True)
class Part(Generic[Note]):
    file: str  # its name in each table's folder
    series: int
    rows: Counter[str]
    note: Note


def write_tables(
    blocks: Dataset, maker: TableMaker[Note], series: int, folder: str, *, gpus: GpuPool | None = None
) -> Written[Note]:
    """Each table becomes a folder of Parquet files in `folder`. `series` is how many the blocks hold.

    With `gpus`, their workers join in: `current_device()` tells the maker where it is.
    """
    by_block = map_tables(blocks, lambda block: write_parts(Panel.from_arrow(block), maker, folder), gpus=gpus)
    return check_parts([part for each in by_block for part in each], series, folder)


def check_parts(parts: list[Part[Note]], series: int, folder: str) -> Written[Note]:
    """Check that the parts hold every series, and that the tables' folders hold their files and no others."""
    parts = sorted(parts, key=lambda part: part.file)
    if (written := sum(part.series for part in parts)) != series:
        raise Unverified(f"{written:,} series were written of the {series:,} that were read")
    rows = Counter({table: sum(part.rows[table] for part in parts) for table in parts[0].rows})
    for table in rows:
        found = [name for name in storage.list_names(storage.join(folder, table)) if not name.startswith(".")]
        if found != [part.file for part in parts]:
            raise Unverified(f"the files of the {table} table are not those that were written")
    return Written(rows, [part.note for part in parts])


def write_and_read_back(tables: Tables, folder: str, file: str) -> Tables:
    stored = {}
    for name, table in tables.items():
        uri = storage.join(folder, name, file)
        storage.write_parquet(uri, table)
        stored[name] = storage.read_parquet(uri)
    return stored


def write_parts(block: Panel, maker: TableMaker[Note], folder: str) -> list[Part[Note]]:
    """Write and verify one block's tables. A file is named by the block's series, so a retry doubles nothing."""
    count = int(np.clip(math.ceil(maker.rows(block) / FILE_ROWS), 1, len(block)))
    parts = []
    for number, series in enumerate(np.array_split(np.arange(len(block)), count)):
        panel = block if count == 1 else block.take(series)
        file = f"part-{block.key.min():016x}-{number:04d}.parquet"
        tables, note = maker.make(panel)
        stored = write_and_read_back(tables, folder, file)
        maker.verify(panel, stored)
        parts.append(Part(file, len(panel), Counter({name: len(each) for name, each in stored.items()}), note))
    return parts
