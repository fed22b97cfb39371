"""The contract of a member: what it declares, and what happens when it fails."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

from nightcast import InputError
from nightcast.models.registry import DEFAULTS
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.forecast.learning.challenger import Predictors
from nightcast.pipelines.forecast.members.member import Circumstances
from nightcast.pipelines.forecast.members.network import NetworkMember
from nightcast.pipelines.forecast.members.statistical import StatisticalMember
from nightcast.pipelines.forecast.members.trees import TreeMember
from nightcast.pipelines.ingest.frame import ingest_frame
from tests.panels import END, config_for, night_of, stores


@dataclass(frozen=True)
class Broken(StatisticalMember):
    def forecast_batches(self, panel, schema, batches):
        raise RuntimeError("out of order")


def blend_of(weights):
    forecaster = fit_frame(stores(), config_for(models=["theta", "smoothing"])).forecaster
    return replace(forecaster, weights=weights, mean_weights=weights)


@pytest.mark.parametrize("name", ["twins", "twinformer", "timesnet", "mlp"])
def test_cpus_forecast_many_series_with_a_slim_network(name):
    calendar = ingest_frame(stores(), config_for().scope)[1].calendar
    usual, slim, chosen = (
        NetworkMember.propose(name, settings, Circumstances(config_for(), calendar, series, 120))
        for series, settings in [(99_000, {"memory": 56}), (100_000, {}), (100_000, {"width": 64})]
    )
    assert (slim.all_settings()["width"], slim.layers.memory) == (usual.all_settings()["width"] // 2, 0)
    assert slim.starts_from is None
    assert chosen.all_settings()["width"] == 64


@pytest.mark.parametrize(
    ("name", "settings", "analogues"),
    [("analogues", {}, 28), ("twins", {"memory": 0}, 0), ("mlp", {}, 0), ("mlp", {"analogues": 6}, 6)],
)
def test_analogues_need_a_memory_and_a_cheap_network_gets_them_only_if_asked(name, settings, analogues):
    calendar = ingest_frame(stores(), config_for().scope)[1].calendar
    assert (
        NetworkMember.propose(name, settings, Circumstances(config_for(), calendar, 6, 120)).layers.analogues
        == analogues
    )


@pytest.mark.parametrize("analogues", [-1, 2.5, "all"])
def test_analogues_are_a_whole_number(analogues):
    with pytest.raises(InputError, match=r"settings\.twins\.analogues"):
        NetworkMember.check("twins", config_for(models=["twins"], settings={"twins": {"analogues": analogues}}))


def test_the_defaults_are_pinned_as_a_change_replaces_every_default_users_champion():
    networks = ["analogues", "mlp", "linear", "twins", "twinformer", "timesnet"]
    assert [*networks, "trees", "smoothing", "theta", "seasonal_naive"] == DEFAULTS


def test_a_stored_member_of_an_unknown_kind_is_not_taken_for_a_network(tmp_path):
    blend_of({"theta": 1.0}).save(tmp_path)
    stored = tmp_path / "forecaster.json"
    stored.write_text(stored.read_text().replace('"theta"', '"oracle"'))
    with pytest.raises(InputError, match="upgrade Nightcast"):
        TrainedForecaster.load(tmp_path)


def test_a_member_that_raises_drops_out_with_a_warning_and_leaves_its_weight_to_the_others():
    forecaster = blend_of({"theta": 0.5, "smoothing": 0.5})
    alone = replace(forecaster, weights={"theta": 1.0}, mean_weights={"theta": 1.0})
    broken = replace(forecaster, members=forecaster.members | {"smoothing": Broken("smoothing", 160)})
    with pytest.warns(UserWarning, match="smoothing.*out of order"):
        table = predict_frame(broken, stores())
    values = ["q10", "forecast", "q90", "mean"]
    pd.testing.assert_frame_equal(table[values], predict_frame(alone, stores())[values])


def test_a_night_whose_only_member_raises_is_published_as_degraded(in_tasks, tmp_path):
    name = "tests.networks:Scripted"
    keys = {"models": [name], "settings": {name: {"folder": str(tmp_path)}}}
    night_of(tmp_path, stores(), **keys)
    (tmp_path / "raise").touch()
    night = night_of(tmp_path, stores(), may_train=False, **keys)
    cause, result = night.run.faults
    assert "out of order" in cause
    assert result == "Every member of the champion has dropped out, so seasonal naive stood in."
    assert set(pd.read_parquet(tmp_path / "forecasts/latest/forecast")["model"]) == {"seasonal_naive"}


def test_a_member_that_reads_raw_history_sees_a_spike_and_gets_no_effect_twice():
    frame = stores(days=127, end=END + pd.Timedelta(days=7), noise=0.1)
    frame["offer"] = (np.random.default_rng(0).random(len(frame)) < 0.2) & (frame["day"] < "2024-03-01")
    frame["offer"] |= frame["day"].isin([END, END + pd.Timedelta(days=7)])
    frame["y"] = (frame["y"] * (1 + frame["offer"])).where(frame["day"] <= END)
    frame.loc[(frame["store"] == "s0") & (frame["day"] == "2024-03-05"), "y"] = 1000
    adjusted = fit_frame(frame, config_for(data={"future": ["offer"]})).forecaster
    member = replace(adjusted.members["seasonal_naive"], reads_raw_history=True)
    raw = replace(adjusted, members={"seasonal_naive": member})

    last_week = frame[frame["day"].between("2024-03-04", END)]["y"].to_numpy()
    np.testing.assert_allclose(predict_frame(raw, frame).sort_values(["store", "step"])["forecast"], last_week)
    assert predict_frame(adjusted, frame)["forecast"].max() < 200


@pytest.mark.parametrize("shift", [0, -100], ids=["multiplied", "added"])
def test_a_member_that_learns_curves_sees_their_effect_but_no_spike_and_gets_it_only_once(shift, tmp_path):
    frame = stores(days=127, end=END + pd.Timedelta(days=7), noise=0.1)
    frame["heat"] = np.random.default_rng(0).uniform(-1, 1, len(frame))
    frame["y"] = (frame["y"] * (1 + frame["heat"] / 2) + shift).where(frame["day"] <= END)
    last_week = frame[frame["day"].between("2024-03-04", END)]["y"].to_numpy()
    frame.loc[(frame["store"] == "s0") & (frame["day"] == "2024-03-04"), "y"] = 5000
    adjusted = fit_frame(frame, config_for(data={"future": ["heat"]})).forecaster
    assert adjusted.effects.has_curves
    member = replace(adjusted.members["seasonal_naive"], learns_curves=True)
    replace(adjusted, members={"seasonal_naive": member}).save(tmp_path)

    forecast = predict_frame(TrainedForecaster.load(tmp_path), frame).sort_values(["store", "step"])["forecast"]
    np.testing.assert_allclose(forecast[1:], last_week[1:])
    assert forecast.max() < 500


@pytest.mark.parametrize(
    ("models", "series", "future", "expected"),
    [
        (["trees", "mlp"], 1000, ["heat"], True),
        (["trees"], 1000, ["heat"], False),
        (["trees", "mlp"], 10, ["heat"], False),
        (["trees", "mlp"], 1000, [], False),
    ],
)
def test_the_trees_learn_curves_only_from_many_rows_and_beside_a_member_that_is_given_them(
    models, series, future, expected
):
    calendar = ingest_frame(stores(), config_for().scope)[1].calendar
    circumstances = Circumstances(config_for(models=models, data={"future": future}), calendar, series, history=100)
    assert TreeMember.propose("trees", {}, circumstances).learns_curves == expected
    assert not NetworkMember.propose("mlp", {}, circumstances).learns_curves


def test_a_member_is_priced_on_the_devices_that_will_predict():
    timed = {"cpu": 1.0, "cuda": 0.01}
    network = NetworkMember("timesnet", 32)
    assert Predictors({"cpu": 8}).seconds_per_series(network, timed) == pytest.approx(1)
    assert Predictors({"cpu": 4, "cuda": 4}).seconds_per_series(network, timed) == pytest.approx(8 / 404)
    assert Predictors({"cuda": 4}).seconds_per_series(StatisticalMember("theta", 32), timed) == pytest.approx(1)
