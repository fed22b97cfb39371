"""The Python interface. Each function imports what it needs, so that `import nightcast` is quick."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nightcast._task_api import StoredModel, frame_and_config

if TYPE_CHECKING:
    import pandas as pd
    from torch import nn

    from nightcast.pipelines.explore.notebook import Plot
    from nightcast.pipelines.readers.frame import Frame


class RunError(RuntimeError):
    """A night is complete, but was held or not delivered, or is degraded under `fail_if_degraded`."""

    def __init__(self, message: str, manifest: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.manifest = manifest


class Forecaster:
    """A trained forecaster, as `load_forecaster` returns it."""

    def __init__(self, folder: str | Path, output: str | Path | None = None) -> None:
        from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster

        self._stored = TrainedForecaster.load(folder, str(output) if output else None)

    def predict(self, frame: Frame, table: str = "forecast") -> pd.DataFrame:
        """The `table` for a history that is laid out like the one it was trained on. Needs no Ray."""
        from nightcast.pipelines.forecast.in_process import predict_frame
        from nightcast.pipelines.readers.frame import as_frame

        return predict_frame(self._stored, as_frame(frame), table)


def forecast(frame: Frame, *, horizon: int, table: str = "forecast", **keys: Any) -> pd.DataFrame:
    """Train on a long-format table and return its forecast or another `table`, in this process and storing nothing.

    `keys` are those of the config, with the `data` section's given flat: `time`, `targets`, `id`, `quantiles`, …
    """
    from nightcast.pipelines.forecast.in_process import check_table, fit_frame, predict_frame
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig
    from nightcast.pipelines.forecast.members.kinds import check_settings

    frame, config = frame_and_config(ForecastConfig, frame, keys | {"horizon": horizon})
    check_settings(config)
    check_table(table, config)
    return predict_frame(fit_frame(frame, config).forecaster, frame, table, config.edits)


def backtest(
    frame: Frame, *, horizon: int, start: Any = None, end: Any = None, every: int | None = None, **keys: Any
) -> dict[str, pd.DataFrame]:
    """The tables of `nightcast backtest` by name, in this process and storing nothing. `keys` are as for `forecast`.

    The origins lie `every` so many steps from `start` to `end`, and nothing is learnt from after the first.
    """
    from nightcast.pipelines.forecast.in_process import backtest_frame
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig
    from nightcast.pipelines.forecast.learning.rolling import Origins
    from nightcast.pipelines.forecast.members.kinds import check_settings

    frame, config = frame_and_config(ForecastConfig, frame, keys | {"horizon": horizon})
    check_settings(config)
    return backtest_frame(frame, config, Origins.of(start, end, every))


def run(
    config: str | Path = "nightcast.yaml", *, as_of: str | None = None, overrides: Sequence[str] = ()
) -> dict[str, Any]:
    """Run the nightly job, as `nightcast run` does, and return the run's manifest. Overrides are `key=value`.

    It raises an error whenever the command's status would not be 0.
    """
    from nightcast.pipelines.forecast.start import begin_night

    with begin_night(config, overrides, as_of) as (started, source):
        from nightcast.pipelines.core.errors import warn_of
        from nightcast.pipelines.forecast.nightly import run_night
        from nightcast.pipelines.forecast.outputs.digest import attention

        outcome = run_night(started, source, may_train=True)
    warn_of(attention(outcome))
    if started.exit_status:
        causes = " ".join([*started.holds, *started.faults])
        raise RunError(f"The run {started.id} was {started.outcome}. {causes}", outcome.manifest())
    return outcome.manifest()


def read_latest(output: str | Path, table: str = "forecast") -> pd.DataFrame:
    """The current `forecast`, or another table such as `series`, in a config's `output` folder or URI."""
    from nightcast.pipelines import publish

    return publish.read_latest(output, table)


def read_history(output: str | Path) -> pd.DataFrame:
    """Every kept forecast in `output` once, oldest origin first, with the `run_id` that made it."""
    from nightcast.pipelines.forecast.outputs import tables

    return tables.read_history(output)


def load_forecaster(output: str | Path, run_id: str | None = None) -> Forecaster:
    """The forecaster that made the latest forecast in `output`, or that of the run named."""
    from nightcast.pipelines import publish
    from nightcast.pipelines.core import storage

    if not run_id:
        if (latest := publish.latest_manifest(output)) is None:
            raise publish.nothing_published(output)
        run_id = str(latest["run_id"])
    return Forecaster(storage.join(publish.run_folder(output, run_id), publish.MODEL), output)


def plot(
    source: str | Path | Frame = "nightcast.yaml", id: Any = None, *, target: str | None = None, history: Frame = None
) -> Plot:
    """One series for a notebook to show, or to `save` as HTML. By default, the first series and target.

    From a config's path, it is the series' page of `nightcast explore`. From a forecast table, it is the chart
    of that forecast, after the `history` if that is given.
    """
    from nightcast.pipelines.core.config_file import load_config
    from nightcast.pipelines.core.errors import InputError
    from nightcast.pipelines.explore.notebook import plot_published, plot_table
    from nightcast.pipelines.forecast.inputs.config import ForecastConfig

    if not isinstance(source, str | Path):
        return plot_table(source, history, id, target)
    if history is not None:
        raise InputError("A config names its own history. Leave out `history`, or give a forecast table.")
    return plot_published(load_config(ForecastConfig, source), id, target)


def build_network(name: str, *, context_length: int, horizon: int, channels: int, **settings: Any) -> nn.Module:
    """An untrained `twins`, `twinformer` or `timesnet` that maps B×context×channels to B×horizon×channels."""
    from nightcast.models.networks.shape import Shape
    from nightcast.models.registry import NETWORKS, find
    from nightcast.pipelines.core.errors import InputError, unknown

    if name not in NETWORKS:
        raise InputError(unknown("network", name, list(NETWORKS)))
    return find(name)(Shape(context_length, horizon, channels), **settings)


def _load_pyfunc(folder: str) -> Forecaster | StoredModel:
    _forget_archived_code()
    return StoredModel(folder) if Path(folder, "task.json").exists() else Forecaster(folder)


def _forget_archived_code() -> None:
    """A stored model's loader puts the code that made it on the import path, which Ray's workers inherit.

    They would prefer it to an editable install, and so run another version than their driver.
    """
    in_use = Path(__file__).parents[1]
    sys.path[:] = [entry for entry in sys.path if Path(entry).name != "nightcast.zip" or Path(entry) == in_use]
