"""The forecasts of all kept runs as one table."""

from pathlib import Path

import pandas as pd

from ..publish import manifests, nothing_published, read_table


def read_history(output: str | Path) -> pd.DataFrame:
    """Every kept forecast once, oldest origin first, with the `run_id` that made it."""
    runs = [manifest["run_id"] for manifest in manifests(output)]
    if not runs:
        raise nothing_published(output)
    frames = [read_table(output, run_id, "forecast").assign(run_id=run_id) for run_id in runs]
    history = pd.concat(frames, ignore_index=True)
    # With `origin: per_series`, a series that has not advanced is forecast from the same origin night after night.
    keys = list(frames[-1].loc[:, :"origin"].columns)
    return history.sort_values("run_id", kind="stable").drop_duplicates(keys, keep="last").sort_index(ignore_index=True)
