"""Nightly batch forecasting on Ray. The names in `__all__` are public; every module below is private."""

__version__ = "0.3.0"

from nightcast._api import (
    Forecaster,
    RunError,
    _load_pyfunc,  # noqa: F401  # stored MLflow models name this package as their loader
    backtest,
    build_network,
    forecast,
    load_forecaster,
    plot,
    read_history,
    read_latest,
    run,
)
from nightcast._task_api import classify, cluster, detect, impute
from nightcast.pipelines.core.errors import InputError

__all__ = [
    "Forecaster",
    "InputError",
    "RunError",
    "__version__",
    "backtest",
    "build_network",
    "classify",
    "cluster",
    "detect",
    "forecast",
    "impute",
    "load_forecaster",
    "plot",
    "read_history",
    "read_latest",
    "run",
]
