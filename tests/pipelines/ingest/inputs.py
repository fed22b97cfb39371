"""Small inputs with known values, and ingest of files without a cluster."""

from pathlib import Path

import numpy as np
import pandas as pd

from nightcast.pipelines.core.config_file import load_config, parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.inputs.status import STATUSES, triage
from nightcast.pipelines.ingest.frame import ingest_files, ingest_frame
from nightcast.pipelines.readers.source import open_source
from nightcast.pipelines.starter.init import write_config


def configure(path="unused", horizon=4, origin="common", **data):
    data = {"path": str(path), "id": "id", "time": "time", "targets": "y", **data}
    return parse_config(ForecastConfig, {"data": data, "horizon": horizon, "origin": origin}, Path("/"))


def daily(series="a", days=40, end="2024-03-10", level=0.0, **keys):
    """The values count up from `level`."""
    return counting(pd.date_range(end=end, periods=days, **keys), series, level)


def counting(times, series="a", level=0.0):
    return pd.DataFrame({"id": [series] * len(times), "time": times, "y": level + np.arange(len(times))})


def load(*frames, as_of=None, calendar=None, **keys):
    return ingest_frame(pd.concat(frames, ignore_index=True), configure(**keys).scope, as_of=as_of, calendar=calendar)


def source_at(path, **keys):
    config = configure(path, **keys)
    return open_source(config.data, config.output)


def load_files(path, **keys):
    return load_config_files(configure(path, **keys))


def load_config_files(config):
    return ingest_files(open_source(config.data, config.output), config.scope)


def names(panel):
    columns = [column.to_pylist() for column in panel.ids.values()]
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True)) or [None]


def values(panel, rows=None):
    """The first column of each series by id, with None for missing."""
    rows = panel.targets if rows is None else rows
    parts = np.split(rows[:, 0], panel.offsets[1:-1])
    return {name: [None if np.isnan(v) else v for v in part] for name, part in zip(names(panel), parts, strict=True)}


def counts(panel, repair):
    return dict(zip(names(panel), panel.repairs[repair][:, 0].tolist(), strict=True))


def statuses(panel, survey, **keys):
    status, _ = triage(panel, configure(**keys), survey.calendar)
    return {name: STATUSES[code] for name, code in zip(names(panel), status[:, 0], strict=True)}


def next_times(survey, count=4):
    return [survey.calendar.timestamp(survey.origin + step) for step in range(1, count + 1)]


def assert_same(panel, other):
    assert names(panel) == names(other)
    for field in ("key", "start", "origin", "offsets", "targets", "covariates", "static", "was_negative", "present"):
        np.testing.assert_array_equal(getattr(panel, field), getattr(other, field), err_msg=field)


def init_and_load(path):
    """The config that `init` writes, what it says, and the panel and survey that the config gives."""
    said = write_config(str(path), path.parent / "nightcast.yaml")
    config = load_config(ForecastConfig, path.parent / "nightcast.yaml")
    return config.data, said, *load_config_files(config)
