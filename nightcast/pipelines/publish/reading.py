"""Reading what has been published."""

from typing import TYPE_CHECKING

import pyarrow.parquet as pq

from nightcast.pipelines import storage
from nightcast.pipelines.errors import InputError
from nightcast.pipelines.publish.layout import (
    TABLES,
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


def read_latest(output: Output, table: str = "forecast") -> "pd.DataFrame":
    """The `forecast` or `series` table of the current run."""
    if table not in TABLES:
        raise InputError(f"A run has no table `{table}`. Choose from: {', '.join(TABLES)}.")
    manifest = latest_manifest(output)
    if manifest is None:
        raise _nothing_published(output)
    return _read_table(output, manifest["run_id"], table)


def read_history(output: Output) -> "pd.DataFrame":
    """Every kept forecast once, oldest origin first, with the `run_id` that made it."""
    import pandas as pd

    runs = [manifest["run_id"] for manifest in manifests(output)]
    if not runs:
        raise _nothing_published(output)
    frames = [_read_table(output, run_id, "forecast").assign(run_id=run_id) for run_id in runs]
    history = pd.concat(frames, ignore_index=True)
    # With `origin: per_series`, a series that has not advanced is forecast from the same origin night after night.
    keys = list(frames[-1].loc[:, :"origin"].columns)
    return history.sort_values("run_id", kind="stable").drop_duplicates(keys, keep="last").sort_index(ignore_index=True)


def _read_table(output: Output, run_id: str, table: str) -> "pd.DataFrame":
    filesystem, path = storage.locate(storage.join(run_folder(output, run_id), table))
    return pq.read_table(path, filesystem=filesystem, partitioning=None).to_pandas()


def _nothing_published(output: Output) -> InputError:
    return InputError(f"No forecast has been published in {storage.redact(str(output))}. Run `nightcast run` first.")
