import pandas as pd
import polars
import pytest
import torch

import nightcast
from tests.panels import WEEK, stores, write_project


def test_a_frame_is_forecast_in_one_call():
    table = nightcast.forecast(stores(noise=0), id="store", time="day", targets="y", horizon=3, models=["theta"])
    assert table.query("store == 's1'")["forecast"].tolist() == pytest.approx(20 + WEEK[:3], abs=0.01)


def test_a_polars_frame_with_nixtlas_names_needs_no_column_keys():
    frame = polars.from_pandas(stores().rename(columns={"store": "unique_id", "day": "ds"})).lazy()
    assert len(nightcast.forecast(frame, horizon=2, models=["seasonal_naive"])) == 12
    assert nightcast.cluster(frame, clusters=2, models=["shapes"])["unique_id"].nunique() == 6


def test_the_series_table_is_returned_when_it_is_asked_for():
    keys = {"id": "store", "time": "day", "targets": "y", "horizon": 3, "models": ["seasonal_naive"]}
    assert nightcast.forecast(stores(), **keys, table="series")["status"].tolist() == ["ok"] * 6


def test_a_misspelt_key_is_an_input_error():
    with pytest.raises(nightcast.InputError, match="`quantiles`"):
        nightcast.forecast(stores(), time="day", targets="y", horizon=3, quantile=[0.5])


def test_an_empty_output_has_no_forecaster_and_names_the_remedy(tmp_path):
    with pytest.raises(nightcast.InputError, match="nightcast run"):
        nightcast.load_forecaster(tmp_path / "forecasts")


def test_a_config_is_run_and_its_forecast_and_forecaster_read_back(ray_cluster, tmp_path):
    manifest = nightcast.run(write_project(tmp_path, stores()), overrides=["horizon=2"])
    assert manifest["rows"]["forecast"] == 12
    forecaster = nightcast.load_forecaster(tmp_path / "forecasts", manifest["run_id"])
    pd.testing.assert_frame_equal(forecaster.predict(stores()), nightcast.read_latest(tmp_path / "forecasts"))


@pytest.mark.parametrize("name", ["twins", "twinformer", "timesnet"])
def test_a_network_is_a_plain_torch_module(name):
    network = nightcast.build_network(name, context_length=24, horizon=6, channels=3)
    assert network(torch.randn(2, 24, 3)).shape == (2, 6, 3)
