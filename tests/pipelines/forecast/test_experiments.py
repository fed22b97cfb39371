"""`tune` and `backtest`, on real Ray."""

import mlflow
import pandas as pd
import pytest

from nightcast.pipelines.forecast.experiments import run_search, write_backtest
from nightcast.pipelines.forecast.learning.retrain import search_subject
from nightcast.pipelines.forecast.start import begin_forecast
from tests.panels import begin, night_of, stores

pytestmark = pytest.mark.usefixtures("ray_cluster")
PLAIN = "tests.networks:Plain"
LOGGED = "tests.networks.Plain"  # MLflow allows no colon


def test_a_search_resumes_lets_no_diverged_trial_win_and_serves_later_runs(in_tasks, tmp_path):
    space = {"gain": [1.0, 1e39], "learning_rate": {"low": 1e-4, "high": 1e-2, "log": True}}  # 1e39 overflows
    keys = {"models": [PLAIN], "steps": 12}
    first = run_search(*begin(tmp_path, stores(), tune={"space": {PLAIN: space}, "trials": 6}, **keys))
    assert len(first.trials) == 6
    assert {"gain": 1.0, "learning_rate": 1e-3} in [trial["settings"] for trial in first.trials]
    assert {trial["settings"]["gain"] for trial in first.trials if trial["loss"] is None} == {1e39}

    run, source = begin_forecast(tmp_path / "nightcast.yaml", ["tune.trials=8"])
    search = run_search(run, source)
    assert (search.trials[:6], len(search.trials)) == (first.trials, 8)
    assert search.winners()[PLAIN]["loss"] == min(trial["loss"] for trial in search.trials if trial["loss"])
    client = mlflow.MlflowClient(run.config.tracking_uri)
    experiment = client.get_experiment_by_name("nightcast").experiment_id
    trials = client.search_runs([experiment], "tags.kind = 'trial'")
    assert len(trials) == 8
    (default,) = (trial.data for trial in trials if trial.data.tags["default"] == "True")
    assert (default.params["learning_rate"], default.tags["stopped"]) == ("0.001", "False")
    resumed, begun = client.search_runs([experiment], "tags.kind = 'tune'")
    is_best = f"tags.best = 'True' and tags.mlflow.parentRunId = '{begun.info.run_id}'"
    (best,) = client.search_runs([experiment], is_best)
    assert begun.data.tags[f"winner/{LOGGED}"] == best.info.run_name
    assert begun.data.params[f"best.{LOGGED}.learning_rate"] == best.data.params["learning_rate"]
    gain = 1 - best.data.metrics["loss"] / default.metrics["loss"]
    assert begun.data.metrics[f"gain_over_defaults/{LOGGED}"] == pytest.approx(gain)
    assert resumed.data.metrics[f"best_loss/{LOGGED}"] == search.winners()[PLAIN]["loss"]

    (candidate,) = night_of(tmp_path, stores(), **keys).choice.challenger.setup.learners.values()
    assert candidate.all_settings().items() >= search.best()[PLAIN].items()
    backfill = night_of(tmp_path, stores(), as_of="2024-03-01")
    assert search_subject(backfill.run.config, backfill.data).latest(backfill.run.config) is None


def test_a_night_tunes_when_that_is_due_with_several_workers_per_trial(in_tasks, tmp_path):
    name = "tests.networks:Scripted"
    tune = {"every": "30d", "trials": 1, "workers_per_trial": 2}
    night = night_of(tmp_path, stores(), models=[name], tune=tune, settings={name: {"folder": str(tmp_path)}})
    assert night.run.faults == []
    assert search_subject(night.run.config, night.data).latest(night.run.config).trials[0]["loss"] > 0
    assert len(list(tmp_path.glob("trained-*"))) == 3  # the trial's two workers, and then the night's one


def test_a_backtest_writes_forecasts_and_scores_that_agree_and_publishes_nothing(tmp_path):
    frame = stores(150).assign(z=lambda f: 2 * f["y"])  # enough windows to be shared out
    folder = write_backtest(*begin(tmp_path, frame, models=["theta"], data={"targets": ["y", "z"]})).folder
    forecasts = pd.read_parquet(f"{folder}/forecasts.parquet")
    assert set(forecasts["model"]) == {"theta", "seasonal_naive", "forecaster"}
    naive = forecasts.query("model == 'seasonal_naive' and target == 'y'")
    week_before = naive.assign(day=naive["day"] - pd.Timedelta(days=7)).merge(frame)
    assert week_before["forecast"].equals(week_before["y"])
    forecasts["error"] = (forecasts["forecast"] - forecasts["actual"]).abs()
    for by, keys in {"model": [], "target": ["target"], "step": ["step"], "series": ["store"]}.items():
        scores = pd.read_parquet(f"{folder}/scores_by_{by}.parquet").set_index(["model", *keys]).sort_index()
        assert scores["mae"].to_numpy() == pytest.approx(forecasts.groupby(["model", *keys])["error"].mean().to_numpy())
    assert not (tmp_path / "forecasts" / "latest").exists()
