import pytest

from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.lifecycle import doctor
from tests.clusters import free_port
from tests.panels import stores, write_project


def examine(folder, **keys):
    findings = doctor.examine(load_config(ForecastConfig, write_project(folder, stores(), **keys)))
    return {finding.subject: finding for finding in findings}


def test_a_sound_set_up_passes_and_nothing_is_left_in_the_output(tmp_path, ray_cluster):
    findings = examine(tmp_path)
    assert [str(finding) for finding in findings.values() if not finding.works] == []
    assert list(findings) == ["versions", "training", "data", "output", "plan", "tracking"]
    assert list((tmp_path / "forecasts").iterdir()) == []


def test_each_fault_is_named_with_its_remedy(tmp_path, ray_cluster, monkeypatch):
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    server = f"http://me:hunter2@127.0.0.1:{free_port()}"
    findings = examine(tmp_path, data={"path": "absent"}, output="in.parquet/out", gpus=True, tracking_uri=server)
    faults = {subject: str(finding) for subject, finding in findings.items() if not finding.works}
    remedies = {"data": "`data.path`", "output": "`output`", "plan": "`gpus: true`", "tracking": "`tracking_uri`"}
    assert {subject: remedies[subject] in text for subject, text in faults.items()} == dict.fromkeys(remedies, True)
    assert "hunter2" not in faults["tracking"]


def test_a_node_with_other_versions_is_told_what_to_install():
    with pytest.raises(InputError, match=r"Install pandas==1\.0 there"):
        doctor._try_versions(doctor._versions() | {"pandas": "1.0"})
