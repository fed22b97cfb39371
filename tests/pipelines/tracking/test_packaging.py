import mlflow.pyfunc
import pandas as pd
import pytest
from mlflow.store._unity_catalog.registry.rest_store import UcModelRegistryStore

from nightcast.pipelines.forecast.in_process import fit_frame, predict_frame
from nightcast.pipelines.tracking.packaging import save_mlflow_model
from tests.panels import config_for, stores


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_a_signed_model_passes_unity_catalogs_check_and_is_given_every_column_that_it_reads(tmp_path, layout):
    frame, config = stores(2, days=30), config_for(data={"layout": layout})
    if layout == "wide":
        frame = frame.astype({"day": str}).pivot(index="store", columns="day", values="y").reset_index()
    forecaster = fit_frame(frame, config).forecaster
    save_mlflow_model(forecaster.save, tmp_path / "model", config.data)
    UcModelRegistryStore._validate_model_signature(None, str(tmp_path / "model"))
    served = mlflow.pyfunc.load_model(str(tmp_path / "model")).predict(frame)
    pd.testing.assert_frame_equal(served, predict_frame(forecaster, frame))
