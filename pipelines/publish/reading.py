"""Reading what has been published."""

from typing import TYPE_CHECKING

import pyarrow.parquet as pq

from ..core import storage
from ..core.errors import InputError
from .layout import (
    MODEL,
    Damaged,
    Manifest,
    Output,
    origin_of,
    pointed_run,
    published_runs,
    read_manifest,
    run_folder,
)

if TYPE_CHECKING:
    import pandas as pd


def latest_manifest(output: Output) -> Manifest | None:
    """None if nothing is published, or if the latest run's manifest is damaged."""
    run_id = pointed_run(output)
    try:
        return read_manifest(output, run_id) if run_id else None
    except Damaged:
        return None


def manifests(output: Output) -> list[Manifest]:
    """The newest published run of each origin, oldest origin first."""
    newest = {origin_of(manifest): manifest for manifest in published_runs(output)}
    return [newest[origin] for origin in sorted(newest)]


def read_latest(output: Output, table: str) -> "pd.DataFrame":
    """One table of the current run."""
    run_id = pointed_run(output)
    if run_id is None or not storage.list_names(run_folder(output, run_id)):
        raise nothing_published(output)
    return read_table(output, run_id, table)


def read_table(output: Output, run_id: str, table: str) -> "pd.DataFrame":
    folder = run_folder(output, run_id)
    tables = [name for name in storage.list_names(folder) if "." not in name and name != MODEL]
    if table not in tables:
        raise InputError(f"The run has no table `{table}`. Choose from: {', '.join(tables)}.")
    filesystem, path = storage.locate(storage.join(folder, table))
    return pq.read_table(path, filesystem=filesystem, partitioning=None).to_pandas()


def nothing_published(output: Output) -> InputError:
    return InputError(f"Nothing has been published in {storage.redact(str(output))}. Run `nightcast run` first.")
