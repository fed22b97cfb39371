from contextlib import nullcontext

from nightcast.pipelines.lifecycle import session
from tests.panels import begin, stores


def test_a_run_that_publishes_no_forecast_still_says_that_mlflow_failed(tmp_path, monkeypatch):
    monkeypatch.setattr(session, "connect", nullcontext)
    run, _ = begin(tmp_path, stores(), tracking_uri="sqlite:///in.parquet/mlflow.db")  # a file is no folder
    with session.session(run, "backtest") as tracker:
        tracker.log(metrics={"mase": 0.5})
    assert (run.faults, run.warnings) == ([], [f"{session.UNTRACKED}: {tracker.failure}"])
