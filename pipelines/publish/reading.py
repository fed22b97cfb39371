"""Reading what has been published."""

from typing import TYPE_CHECKING

import pyarrow.parquet as pq

from ..core import storage
from ..core.errors import InputError
from .layout import (
    MODEL,
    Manifest,
    Output,
    origin_of,
    pointed_run,
    read_manifest,
    run_folder,
    run_ids,
)

if TYPE_CHECKING:
    import pandas as pd


def latest_manifest(output: Output) -> Manifest | None:
    run_id = pointed_run(output)
    return read_manifest(output, run_id) if run_id else None


def complete_runs(output: Output) -> list[Manifest]:
    """In the order in which they started."""
    return [manifest for run_id in run_ids(output) if (manifest := read_manifest(output, run_id))]


def manifests(output: Output) -> list[Manifest]:
    """The newest complete run of each origin, oldest origin first."""
    newest = {origin_of(manifest): manifest for manifest in complete_runs(output)}
    return [newest[origin] for origin in sorted(newest)]


def read_latest(output: Output, table: str) -> "pd.DataFrame":
    """One table of the current run."""
    manifest = latest_manifest(output)
    if manifest is None:
        raise nothing_published(output)
    return read_table(output, manifest["run_id"], table)


def read_table(output: Output, run_id: str, table: str) -> "pd.DataFrame":
    folder = run_folder(output, run_id)
    tables = [name for name in storage.list_names(folder) if "." not in name and name != MODEL]
    if table not in tables:
        raise InputError(f"The run has no table `{table}`. Choose from: {', '.join(tables)}.")
    filesystem, path = storage.locate(storage.join(folder, table))
    return pq.read_table(path, filesystem=filesystem, partitioning=None).to_pandas()


def nothing_published(output: Output) -> InputError:
    return InputError(f"Nothing has been published in {storage.redact(str(output))}. Run `nightcast run` first.")
