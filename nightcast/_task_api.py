"""The Python functions of the four tasks. Each trains on a long-format table, in this process and storing nothing.

`keys` are those of the config, with the `data` section's given flat: `time`, `targets`, `id`, `time_budget`, …
"""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

    from nightcast.pipelines.core.config_file import C
    from nightcast.pipelines.readers.frame import Frame


def impute(frame: Frame, **keys: Any) -> pd.DataFrame:
    """The `values` table: every step of every series, with its gaps filled."""
    return _solve("impute", frame, keys)


def detect(frame: Frame, **keys: Any) -> pd.DataFrame:
    """The `scores` table: how strange each step is, and whether it is an anomaly."""
    return _solve("detect", frame, keys)


def classify(frame: Frame, *, label: str, **keys: Any) -> pd.DataFrame:
    """The `labels` table. The column `label` is null for the series that are to be labelled."""
    return _solve("classify", frame, keys | {"label": label})


def cluster(frame: Frame, *, clusters: int | None = None, **keys: Any) -> pd.DataFrame:
    """The `clusters` table. Without `clusters`, their number is chosen from the data."""
    return _solve("cluster", frame, keys | {"clusters": clusters})


class StoredModel:
    """A task's trained model, as MLflow loads it."""

    def __init__(self, folder: str | Path) -> None:
        from nightcast.pipelines.tasks.kinds import load

        self._stored = load(folder)

    def predict(self, frame: Frame) -> pd.DataFrame:
        from nightcast.pipelines.tasks.in_process import apply_to_frame

        return apply_to_frame(self._stored, frame)


def frame_and_config(kind: type[C], frame: Frame, keys: dict[str, Any]) -> tuple[Frame, C]:
    """The frame in a form that can be read more than once, and the config that flat keys describe."""
    from nightcast.pipelines.core.config_file import parse_config
    from nightcast.pipelines.core.data_config import DataConfig
    from nightcast.pipelines.readers.frame import as_frame, with_default_columns

    keys = with_default_columns(frame := as_frame(frame), keys)
    data = {key: value for key, value in keys.items() if key in DataConfig.model_fields}
    others = {key: value for key, value in keys.items() if key not in data}
    return frame, parse_config(kind, {"data": data | {"path": ""}, "time_budget": 60, **others}, Path.cwd())


def _solve(task: str, frame: Frame, keys: dict[str, Any]) -> pd.DataFrame:
    from nightcast.pipelines.tasks.config import TaskConfig
    from nightcast.pipelines.tasks.in_process import apply_to_frame, fit_frame
    from nightcast.pipelines.tasks.kinds import KINDS

    frame, config = frame_and_config(TaskConfig, frame, keys)
    return apply_to_frame(fit_frame(KINDS[task], frame, config), frame)
