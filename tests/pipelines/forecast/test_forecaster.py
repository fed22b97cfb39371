"""What holds for the forecast of every member, networks included."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nightcast import InputError
from nightcast.models.registry import DEFAULTS
from nightcast.pipelines.forecast.forecaster.trained import TrainedForecaster
from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from tests.panels import END, WEEK, config_for, stores

VALUES = ["forecast", "q10", "q90", "mean"]
seeded = settings(max_examples=5, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def trained():
    forecaster = fit_frame(stores(12), config_for(models=list(DEFAULTS), steps=60)).forecaster
    even = dict.fromkeys(DEFAULTS, 1 / len(DEFAULTS))
    return replace(forecaster, weights=even, mean_weights=even)


@pytest.fixture(scope="module", params=list(DEFAULTS))
def alone(request, trained):
    return replace(trained, weights={request.param: 1.0}, mean_weights={request.param: 1.0})


def forecast_of(forecaster, values):
    """For one series that ends on a Sunday."""
    frame = pd.DataFrame({"store": "a", "day": pd.date_range(end=END, periods=len(values)), "y": values})
    table = predict_frame(forecaster, frame)
    assert set(table["model"]) == {forecaster.label}
    return table[VALUES].to_numpy()


def by_point(forecaster, frame):
    return predict_frame(forecaster, frame).set_index(["store", "step"])[VALUES].sort_index()


@pytest.mark.parametrize("constant", [0.0, 0.1, -3.0, 7e11])
def test_a_constant_series_gets_the_constant(alone, constant):
    np.testing.assert_allclose(forecast_of(alone, np.full(70, constant)), constant, rtol=1e-12)


@pytest.mark.parametrize(("level", "unit"), [(1e9, 1), (1e-8, 1e-9)])
def test_a_pattern_is_kept_on_a_huge_level_and_at_a_tiny_size(alone, level, unit):
    forecast = forecast_of(alone, level + unit * np.tile(WEEK, 10))[:, 0]
    ordinary = forecast_of(alone, 100 + np.tile(WEEK, 10))[:, 0] - 100
    np.testing.assert_allclose((forecast - level) / unit, ordinary, atol=0.3)
    assert np.corrcoef(ordinary, WEEK)[0, 1] > 0.9


def test_a_flat_series_that_jumps_does_not_blow_up(alone):
    forecast = forecast_of(alone, np.r_[np.full(68, 5.0), 1000, 1000])
    assert forecast.min() >= 0
    assert forecast.max() < 5000


def test_only_series_that_were_never_negative_are_clipped(alone):
    counts = np.random.default_rng(0).poisson(0.3, 70).astype(float)
    assert forecast_of(alone, counts).min() >= 0
    assert forecast_of(alone, np.tile(WEEK, 10) - 6)[0, 0] < -3


def test_gaps_are_not_zeros(alone):
    values = 100 + np.tile(WEEK, 10)
    values[[20, 50, 51, 60, 68]] = np.nan, np.inf, np.nan, np.nan, np.nan
    np.testing.assert_allclose(forecast_of(alone, values)[:, 0], 100 + WEEK, atol=5)


def test_a_new_series_falls_back_and_a_silent_one_is_left_out(trained):
    others = [stores(1, days=2).assign(store="new"), stores(1, end=END - pd.Timedelta(days=90)).assign(store="gone")]
    table = predict_frame(trained, pd.concat([stores(3), *others]))
    models = table.groupby("store")["model"].first().to_dict()
    assert models == {"s0": "ensemble", "s1": "ensemble", "s2": "ensemble", "new": "peers"}
    assert table["day"].nunique() == 7


def test_series_without_known_future_values_fall_back_and_leave_the_others_alone():
    frame = stores(4, end=END + pd.Timedelta(days=7)).assign(price=1.0)
    frame["y"] = frame["y"].where(frame["day"] <= END)
    forecaster = fit_frame(frame, config_for(models=["linear"], data={"future": ["price"]})).forecaster
    lacking = frame[(frame["store"] != "s0") | (frame["day"] <= END)]
    assert predict_frame(forecaster, lacking, "series").query("status == 'fallback'")["store"].tolist() == ["s0"]
    pd.testing.assert_frame_equal(by_point(forecaster, lacking), by_point(forecaster, frame))


@seeded
@given(seed=st.integers(0, 2**31))
def test_row_order_ids_and_batch_mates_change_no_forecast(trained, seed):
    frame = stores(seed=seed).sample(frac=0.97, random_state=seed)
    frame = pd.concat([frame[frame["day"] < END], stores(seed=seed).query("day == @END")])
    changed = frame[frame["store"] != "s3"].sample(frac=1, random_state=1)
    changed["store"] += f"-{seed}"
    np.testing.assert_allclose(by_point(trained, changed), by_point(trained, frame).drop("s3"), rtol=1e-5)


@seeded
@given(factor=st.floats(1e-9, 1e9))
def test_scaling_a_series_scales_its_forecast(trained, factor):
    frame = stores()
    scaled = frame.assign(y=frame["y"].where(frame["store"] != "s1", frame["y"] * factor))
    expected = by_point(trained, frame)
    expected.loc[["s1"]] *= factor
    np.testing.assert_allclose(by_point(trained, scaled), expected, rtol=1e-5)


def test_a_saved_forecaster_gives_the_same_forecast_in_a_new_process(trained, tmp_path):
    trained.save(tmp_path / "model")
    stores().to_parquet(tmp_path / "in.parquet")
    program = "import nightcast, pandas as pd; nightcast.Forecaster('model').predict(pd.read_parquet('in.parquet'))"
    subprocess.run([sys.executable, "-c", program + ".to_parquet('out.parquet')"], cwd=tmp_path, check=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), predict_frame(trained, stores()))
    assert {path.suffix for path in (tmp_path / "model").iterdir()} == {".json", ".safetensors", ".txt"}
    assert (tmp_path / "model" / "trees-final-centre.txt").read_text().startswith("tree\n")


def test_a_newer_or_broken_forecaster_is_refused_with_the_remedy(trained, tmp_path):
    trained.save(tmp_path)
    (tmp_path / "weights.safetensors").write_bytes(b"cut")
    with pytest.raises(InputError, match="No whole forecaster"):
        TrainedForecaster.load(tmp_path)
    (tmp_path / "forecaster.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        TrainedForecaster.load(tmp_path)
