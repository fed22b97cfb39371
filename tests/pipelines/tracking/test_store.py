import pytest

from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.tracking.store import open_client


@pytest.mark.parametrize("uri", [None, "sqlite:///mlflow.db?timeout=30"])
def test_the_store_lies_beside_the_config_whatever_the_folder_is_called(tmp_path, uri):
    folder = tmp_path / "50%25 off #1? [é] it's"
    keys = {"data": {"path": "in", "time": "day", "targets": ["sales"]}, "horizon": 1, "tracking_uri": uri}
    config = parse_config(ForecastConfig, keys, folder)
    client, experiment = open_client(config)
    client.log_text(client.create_run(experiment).info.run_id, "kept", "note.txt")

    assert list(tmp_path.iterdir()) == [folder]
    assert (folder / "mlflow.db").stat().st_size > 0
    assert [path.read_text() for path in folder.rglob("note.txt")] == ["kept"]
    assert config.tracking_uri.endswith("?timeout=30") == bool(uri)
