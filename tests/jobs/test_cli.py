"""The command as a user runs it."""

import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import nightcast
from tests.panels import stores, write_project

NIGHTCAST = Path(sys.executable).with_name("nightcast")
OWN_MODEL = Path(__file__).parents[1] / "networks.py"


def call(folder, *arguments):
    return subprocess.run([NIGHTCAST, *arguments], cwd=folder, capture_output=True, text=True)


def imported_by(folder, *arguments):
    command = [sys.executable, "-X", "importtime", "-m", "nightcast", *arguments]
    lines = subprocess.run(command, cwd=folder, capture_output=True, text=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


def test_help_and_version_import_nothing_heavy(tmp_path):
    assert call(tmp_path, "--version").stdout == f"nightcast {nightcast.__version__}\n"
    assert {"typer", "torch", "ray", "pandas", "mlflow"} & imported_by(tmp_path, "--help") == {"typer"}


@pytest.mark.parametrize(("override", "said"), [("horizn=3", "`horizon`"), ("data.targets=sales", "sales")])
def test_a_mistake_exits_2_with_the_remedy_before_ray_is_imported(tmp_path, override, said):
    write_project(tmp_path, stores())
    done = call(tmp_path, "run", "--set", override)
    assert (done.returncode, done.stdout) == (2, "")
    assert said in done.stderr
    assert "Traceback" not in done.stderr
    assert "ray" not in imported_by(tmp_path, "run", "--set", override)


def test_the_demo_leaves_a_users_config_alone(tmp_path):
    before = write_project(tmp_path, stores()).read_text()
    assert call(tmp_path, "demo", ".").returncode == 2
    assert (tmp_path / "nightcast.yaml").read_text() == before


@pytest.mark.cluster
def test_init_check_and_run_from_a_folder_with_its_own_models_and_jobs_packages(tmp_path):
    for package in ("models", "jobs", "pipelines"):
        (tmp_path / package).mkdir()
        (tmp_path / package / "__init__.py").write_text(OWN_MODEL.read_text())
    stores().to_csv(tmp_path / "sales.csv", index=False)
    assert call(tmp_path, "init", "sales.csv").returncode == 0
    assert "6, from 720 rows" in call(tmp_path, "check").stdout
    job = [sys.executable, Path(__file__).parents[2] / "jobs" / "nightly_forecast.py"]  # beside our own `models`
    job += ["--set", "models=[models:Plain]", "--set", "horizon=3"]
    ascii_locale = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = subprocess.run(job, cwd=tmp_path, env=ascii_locale, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert "Published in" in done.stdout
    assert "mlflow ui --backend-store-uri sqlite:///" in done.stdout
    assert len(done.stdout.splitlines()) < 25
    assert pd.read_parquet(tmp_path / "forecasts" / "latest" / "forecast")["model"].tolist() == ["models:Plain"] * 18


@pytest.mark.parametrize(
    ("typed", "offered"),
    [("pre", ["predict"]), ("run --as", ["--as-of"]), ("run --set data.ti", ["data.time=", "data.timezone="])],
)
def test_the_shell_completes_commands_options_and_config_keys(tmp_path, monkeypatch, typed, offered):
    monkeypatch.setenv("_NIGHTCAST_COMPLETE", "complete_bash")
    monkeypatch.setenv("COMP_WORDS", f"nightcast {typed}")
    monkeypatch.setenv("COMP_CWORD", str(len(typed.split())))
    assert call(tmp_path).stdout.split() == offered
