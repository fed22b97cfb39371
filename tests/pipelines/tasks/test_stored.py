"""A stored model must go on giving the same table. The folders under formats/ are never regenerated."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import nightcast
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.tasks.config import FORECASTING_KEYS, TaskConfig
from nightcast.pipelines.tasks.kinds import KINDS, load
from tests.pipelines.tasks.frames import KEYS, assert_same

FORMATS = sorted(Path(__file__).with_name("formats").iterdir())


@pytest.mark.parametrize(
    ("stored", "task"),
    [(stored, task) for stored in FORMATS for task in KINDS if (stored / task).exists()],
    ids=lambda each: Path(each).name,
)
def test_a_stored_blend_gives_each_series_its_table_whichever_others_come_with_it(stored, task):
    model, rows = nightcast._load_pyfunc(str(stored / task)), pd.read_parquet(stored / "in.parquet")
    parts = [model.predict(part) for _, part in rows.groupby(rows["meter"] == "m01")]
    assert_same(pd.concat(parts), pd.read_parquet(stored / f"{task}.parquet"))


def test_a_classifier_does_not_fit_another_column_of_labels():
    model = load(FORMATS[0] / "classify")
    configs = [{"data": {"path": "", "label": label, **KEYS}} for label in ("kind", None, "tariff")]
    same, unlabelled, other = (model.mismatch(parse_config(TaskConfig, keys, Path("/"))) for keys in configs)
    assert (same, unlabelled) == (None, None) and "`data.label` is `tariff`" in other


def test_a_newer_or_damaged_model_is_refused_with_the_remedy(tmp_path):
    folder = shutil.copytree(FORMATS[0] / "detect", tmp_path / "model")
    (folder / "weights.safetensors").write_bytes(b"cut short")
    with pytest.raises(nightcast.InputError, match="again with training"):
        nightcast._load_pyfunc(str(folder))
    (folder / "task.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(nightcast.InputError, match="Upgrade Nightcast"):
        nightcast._load_pyfunc(str(folder))


def test_the_tasks_pass_over_exactly_the_keys_that_only_forecasting_has():
    assert set(ForecastConfig.model_fields) - set(TaskConfig.model_fields) == FORECASTING_KEYS
