import numpy as np
import pyarrow as pa
import pytest

from nightcast.pipelines.forecast.in_process import fit_frame
from nightcast.pipelines.forecast.outputs.tables import (
    Unverified,
    forecast_table,
    quantile_column,
    series_table,
    verify,
)
from tests.panels import config_for, stores


@pytest.fixture(scope="module")
def tables():
    challenger = fit_frame(stores(), config_for(quantiles=[0.975, 0.025]))
    setup, forecaster = challenger.setup, challenger.forecaster
    prediction = forecaster.predict(setup.sample, setup.config)
    forecast = forecast_table(setup.sample, prediction, forecaster, setup.survey)
    return forecast, series_table(setup.sample, prediction, forecaster.schema), forecaster.schema


def test_the_columns_are_those_of_the_contract(tables):
    forecast, series, schema = tables
    assert " ".join(forecast.column_names) == "store day target step origin forecast q2_5 q97_5 model mean"
    assert series.column_names[:5] == ["store", "target", "status", "reason", "observed"]
    verify(forecast, series, ["store"], schema)


def test_quantile_names_have_no_rounding_noise():
    assert [quantile_column(level) for level in (0.07, 0.5, 0.001)] == ["q7", "q50", "q0_1"]


FAULTS = {
    "a row lost": lambda forecast, series: (forecast[1:], series),
    "a row for another": lambda forecast, series: (forecast.take([0, 0, *range(2, len(forecast))]), series),
    "all doubled": lambda forecast, series: (pa.concat_tables([forecast] * 2), pa.concat_tables([series] * 2)),
    "not finite": lambda forecast, series: (forecast.set_column(5, "forecast", [np.full(42, np.inf)]), series),
    "crossed": lambda forecast, series: (forecast.rename_columns({"q2_5": "q97_5", "q97_5": "q2_5"}), series),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_wrong_table_is_caught(tables, fault):
    with pytest.raises(Unverified):
        verify(*FAULTS[fault](*tables[:2]), ["store"], tables[2])
