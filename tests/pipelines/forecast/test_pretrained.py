"""A real, small pretrained model in the blend."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import mlflow
import numpy as np
import pandas as pd
import pytest

import nightcast
from nightcast import InputError
from nightcast.models.pretrained.chronos import Upsampling
from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.explore.index import Index
from nightcast.pipelines.explore.pages.download import as_csv
from nightcast.pipelines.explore.published import Published
from nightcast.pipelines.forecast.forecaster.prediction import with_share
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.forecast.learning import pretrained
from nightcast.pipelines.forecast.members import pretrained as member_file
from nightcast.pipelines.forecast.members.kinds import check_settings
from nightcast.pipelines.ingest import grid_spec
from nightcast.pipelines.lifecycle.doctor import examine
from nightcast.pipelines.tracking import pins
from tests.panels import END, config_for, night_of, stores, write_project
from tests.pretrained import TINY

ALONE = {"models": ["pretrained"], "pretrained": TINY}
KEYS = ["store", "target", "step"]


def with_offers():
    """An offer adds half, and a store is shut on some days. Both are planned once over the horizon."""
    frame = stores(4, days=200, end=END + pd.Timedelta(days=7))
    ahead = (frame["day"] - END).dt.days
    drawn = np.random.default_rng(0).choice(["none", "offer", "shut"], len(frame), p=[0.8, 0.12, 0.08])
    frame["event"] = np.where(ahead > 0, ahead.map({2: "offer", 4: "shut"}).fillna("none"), drawn)
    frame["y"] = (frame["y"] * frame["event"].map({"none": 1, "offer": 1.5, "shut": 0})).where(ahead <= 0)
    return frame


def same(found, expected):
    tables = (table.sort_values(KEYS, ignore_index=True) for table in (found, expected))
    pd.testing.assert_frame_equal(*tables, rtol=1e-4)


def without_hub(monkeypatch):
    monkeypatch.setattr(pins, "_download", lambda *_: pytest.fail("the hub was asked"))
    member_file._loaded.cache_clear()


def test_alone_it_forecasts_what_its_library_does_and_levels_beyond_its_own(tiny_model):
    import chronos
    import torch

    library = chronos.BaseChronosPipeline.from_pretrained(tiny_model)
    _, medians = library.predict_quantiles([torch.tensor(stores(2).query("store == 's0'")["y"].to_numpy())], 7)
    keys = {"id": "store", "time": "day", "targets": "y", "quantiles": [0.005, 0.1, 0.9]}
    forecast = nightcast.forecast(stores(2), horizon=7, **keys, **ALONE).query("store == 's0'")
    assert set(forecast["model"]) == {"pretrained"}
    assert forecast["forecast"].tolist() == pytest.approx(medians[0].tolist(), rel=1e-4)
    assert (forecast["q0_5"] < forecast["q10"]).all()


def test_no_effect_is_counted_twice_and_closures_and_bounds_hold(tiny_model):
    frame = with_offers()
    keys = {"data": {"future": ["event"]}, "bounds": {"y": [0, 42]}, **ALONE}
    adjusted, raw = (
        predict_frame(fit_frame(frame, config_for(**keys, adjustments={"effects": on})).forecaster, frame)
        for on in (True, False)
    )
    is_shut = adjusted["step"] == 4
    assert (adjusted.loc[is_shut, ["forecast", "q90", "mean"]] == 0).all(axis=None)
    assert adjusted.loc[~is_shut, "forecast"].tolist() == pytest.approx(raw.loc[~is_shut, "forecast"].tolist())
    assert adjusted["q90"].max() == 42


@pytest.mark.parametrize("model", ["multivariate_model", "chronos_3"])
def test_its_backtest_reads_the_plan_but_nothing_else_after_an_origin(model, request):
    frame = with_offers().assign(heat=lambda rows: np.random.default_rng(1).normal(size=len(rows)))
    data = {"future": ["event"], "past": ["heat"]}
    config = config_for(data=data, pretrained=request.getfixturevalue(model), adjustments={"effects": False})

    def oldest_forecasts(rows):
        backtest = fit_frame(rows, config).backtests["pretrained"]
        oldest = backtest.offset == backtest.offset.max()
        return backtest.forecasts["pretrained"][oldest], backtest.offset.max()

    forecasts, offset = oldest_forecasts(frame)
    later = frame["day"] > END - pd.Timedelta(days=offset)
    poisoned = frame.assign(y=frame["y"].mask(later, frame["y"] + 500), heat=frame["heat"].mask(later, 99))
    assert oldest_forecasts(poisoned)[0] == pytest.approx(forecasts)
    assert oldest_forecasts(frame.assign(event=frame["event"].mask(later, "offer")))[0] != pytest.approx(forecasts)


def test_a_model_that_has_learnt_nothing_gets_next_to_no_weight(multivariate_model):
    forecaster = fit_frame(stores(), config_for(models=["theta"], pretrained=multivariate_model)).forecaster
    assert forecaster.weights.get("pretrained", 0) < 0.1
    assert forecaster.scorecard.models["pretrained"]["sql"] > forecaster.scorecard.models["theta"]["sql"]


def test_a_thin_backtest_leaves_the_weight_near_the_usual_one():
    slightly_worse = 1 + 0.03 * pretrained.WEIGHTS
    assert pretrained._believed(slightly_worse, windows=2, usual=0.5) == pytest.approx(0.5, abs=0.02)
    assert pretrained._believed(slightly_worse, windows=1000, usual=0.5) < 0.3


def test_a_panel_too_large_for_it_gets_it_for_the_largest_series_and_the_young(tiny_model, monkeypatch, tmp_path):
    monkeypatch.setattr(pretrained, "_time", lambda *_: pretrained.Pace("cpu", 0, (1.0, 1.0), 2048, False))
    monkeypatch.setattr(pretrained.budget, "pretrained_seconds", lambda *_: (4, 3))
    frame = pd.concat([stores(20), stores(1, days=15).assign(store="young")])
    challenger = fit_frame(frame, config_for(**ALONE))
    assert len(challenger.backtests["pretrained"].actual) <= 3 * 7
    challenger.forecaster.save(tmp_path)
    stored = nightcast.Forecaster(tmp_path)
    forecast = stored.predict(frame)
    assert set(forecast.query("model == 'pretrained'")["store"]) == {"s19", "s18", "s17", "young"}
    assert set(forecast["model"]) == {"pretrained", "seasonal_naive"}
    some = "store in ('s0', 's1', 's18')"
    same(stored.predict(frame.query(some)), forecast.query(some))


def test_it_joins_the_peers_of_a_series_with_a_history_but_few_recent_values(tiny_model, tmp_path):
    frame = stores(days=200)
    age = (END - frame["day"]).dt.days
    frame["y"] = frame["y"].mask((frame["store"] == "s0") & age.between(2, 40))
    frame = pd.concat([frame, stores(1, days=2).assign(store="new")])
    trained = fit_frame(frame, config_for(models=["theta"], pretrained=tiny_model)).forecaster

    def weighing(weight):
        weights = with_share({"theta": 1.0}, "pretrained", weight)
        return replace(trained, weights=weights, mean_weights=weights)

    def forecast_with(forecaster):
        with pytest.warns(UserWarning, match="too few recent observations|Repairs"):
            return predict_frame(forecaster, frame).set_index("store")

    by_peers, halved, alone = (forecast_with(weighing(weight)) for weight in (0, 0.5, 1))
    models = halved.groupby("store")["model"].first()
    assert models[["s0", "s1", "new"]].tolist() == ["peers+pretrained", "theta+pretrained", "peers"]
    assert halved["forecast"].tolist() == pytest.approx(((by_peers["forecast"] + alone["forecast"]) / 2).tolist())
    assert halved.loc["s0", "forecast"].tolist() != pytest.approx(by_peers.loc["s0", "forecast"].tolist())

    weighing(0).save(tmp_path)
    stored = json.loads((tmp_path / "forecaster.json").read_text()) | {"format_version": 3}
    stored["schema"]["is_format_1"] = False
    stored["effects"]["is_format_2"] = stored["held_out_effects"]["is_format_2"] = False
    settings = stored["members"]["pretrained"]["settings"]
    del settings["joins_peers"]
    settings |= {"weight": 0.5, "mean_weight": 0.5}
    (tmp_path / "forecaster.json").write_text(json.dumps(stored))
    stored_earlier = forecast_with(TrainedForecaster.load(tmp_path))
    pd.testing.assert_frame_equal(stored_earlier.loc["s1"], halved.loc["s1"], check_categorical=False)
    pd.testing.assert_frame_equal(stored_earlier.loc["s0"], by_peers.loc["s0"], check_categorical=False)


@pytest.mark.parametrize(("step", "context"), [("D", 2048), ("h", 2048), ("5min", 8064), ("min", 8192)])
def test_it_reads_four_weeks_of_fine_steps_if_it_can(tiny_model, monkeypatch, step, context):
    monkeypatch.setattr(pretrained, "_time", lambda *_: pretrained.Pace("cpu", 0, (1e-3, 1e-3), 8192, False))
    frame = stores(1).assign(day=lambda rows: pd.date_range(end=END, periods=len(rows), freq=step))
    assert fit_frame(frame, config_for(**ALONE)).forecaster.members["pretrained"].context_length == context


@pytest.mark.parametrize(("upsampling", "context"), [(Upsampling(), 512), (Upsampling(4, 1024), 2048)])
def test_its_context_is_halved_only_where_that_saves_time(multivariate_model, monkeypatch, upsampling, context):
    pace = pretrained.Pace("cpu", 0, (1.0, 8.0), 8192, False, upsampling)
    monkeypatch.setattr(pretrained, "_time", lambda *_: pace)
    monkeypatch.setattr(pretrained.budget, "pretrained_seconds", lambda *_: (1, 1))
    config = config_for(models=["pretrained"], pretrained=multivariate_model, adjustments={"effects": False})
    assert fit_frame(stores(2, days=1500), config).forecaster.members["pretrained"].context_length == context


def test_series_that_matter_alike_are_still_rationed():
    alike = pd.DataFrame({"worth": 1.0, "luck": np.random.default_rng(0).random(100), "is_young": False})
    assert member_file.Ration([1.0], 0).admitting(alike, 7).admits(alike).sum() == 7


@pytest.mark.parametrize(
    ("keys", "said"),
    [
        ({"models": ["pretrained"]}, "Say which"),
        ({"pretrained": "s3://bucket/model"}, "hub name such as"),
        ({"pretrained": TINY, "settings": {"pretrained": {"steps": 3}}}, "context_length"),
    ],
)
def test_a_config_that_cannot_work_is_refused(tiny_model, keys, said):
    with pytest.raises(InputError, match=said):
        check_settings(config_for(**keys))


def test_a_missing_library_is_explained(monkeypatch):
    monkeypatch.setattr(member_file, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"pip install 'nightcast\[pretrained\]'"):
        check_settings(config_for(pretrained=TINY))


def test_without_the_key_none_of_its_libraries_is_imported():
    script = """
import sys, nightcast, pandas as pd
days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=30), "y": range(30)})
nightcast.forecast(days, time="day", targets="y", horizon=2, models=["theta"])
print(sorted({"chronos", "transformers", "huggingface_hub"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_nights_share_one_copy_need_no_hub_and_roll_back(ray_cluster, tiny_model, tmp_path, monkeypatch):
    monkeypatch.setattr(grid_spec, "BLOCK_SERIES", 2)
    output = tmp_path / "forecasts"
    keys = {"pretrained": TINY, "totals": [[]]}
    first = night_of(tmp_path, stores(noise=2), **keys)
    published = nightcast.read_latest(output)
    assert (first.run.faults, set(published["model"])) == ([], {"seasonal_naive+pretrained"})
    assert first.manifest()["pretrained"]["revision"] == Path(tiny_model).name
    assert first.manifest()["pretrained"]["forecasts"] == 6
    assert sum(first.manifest()["weights"].values()) == pytest.approx(1)

    without_hub(monkeypatch)
    same(nightcast.load_forecaster(output).predict(stores(noise=2)), published)  # in one block
    second = night_of(tmp_path, stores(noise=2), **keys)
    assert (second.run.faults, "quantile loss" in second.choice.reason) == ([], True)
    assert len(list(tmp_path.rglob("model.safetensors"))) == 1

    night_of(tmp_path, stores(noise=2), totals=[[]])
    assert set(nightcast.read_latest(output)["model"]) == {"seasonal_naive"}
    client = mlflow.MlflowClient(first.run.config.tracking_uri, first.run.config.tracking_uri)
    client.set_registered_model_alias("nightcast", "champion", "1")
    night_of(tmp_path, stores(noise=2), may_train=False, **keys)
    same(nightcast.read_latest(output), published)

    stored = client.get_model_version("nightcast", "1").source
    same(mlflow.pyfunc.load_model(stored).predict(stores(noise=2)), published)
    assert "chronos-forecasting==" in Path(stored.removeprefix("file://"), "requirements.txt").read_text()


def test_weights_that_cannot_be_had_degrade_the_night_and_are_tried_again(ray_cluster, tiny_model, tmp_path):
    keys = {"pretrained": "./mine", "retrain_every": "30d"}
    night = night_of(tmp_path, stores(noise=2), pretrained="nobody/absent")
    assert "cannot be downloaded" in night.run.faults[0]
    assert set(nightcast.read_latest(tmp_path / "forecasts")["model"]) == {"seasonal_naive"}

    shutil.copytree(tiny_model, tmp_path / "mine")
    night = night_of(tmp_path, stores(noise=2), **keys)
    assert (night.run.faults, night.choice.promoted) == ([], True)

    shutil.rmtree(tmp_path / "mine")
    shutil.rmtree(tmp_path / "forecasts/pretrained")
    night = night_of(tmp_path, stores(noise=2), **keys)
    assert (night.choice.challenger, len(night.run.faults)) == (None, 1)
    assert set(nightcast.read_latest(tmp_path / "forecasts")["model"]) == {"seasonal_naive"}


def test_explore_shows_it_and_the_explanation_needs_no_remainder(ray_cluster, tiny_model, tmp_path):
    night_of(tmp_path, with_offers(), data={"future": ["event"]}, holidays="US", **ALONE)
    index = Index.build(Published.open(load_config(ForecastConfig, tmp_path / "nightcast.yaml")))
    (tmp_path / "s1.csv").write_text(as_csv(index, index.entries.find("series", ["s1"]), 0))
    rows = pd.read_csv(tmp_path / "s1.csv").dropna(subset="forecast")
    assert rows["member pretrained"].tolist() == pytest.approx(rows["forecast"].tolist(), rel=1e-4)
    assert (rows["baseline"] + rows["effect of event"]).tolist() == pytest.approx(rows["forecast"].tolist(), rel=1e-4)


def test_the_doctor_tries_it_on_each_node(ray_cluster, tiny_model, tmp_path):
    config = load_config(ForecastConfig, write_project(tmp_path, stores(), pretrained=TINY))
    findings = {finding.subject: finding for finding in examine(config)}
    assert (findings["weights"].works, findings["model"].works) == (True, True)
