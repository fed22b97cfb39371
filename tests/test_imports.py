"""Imports run one way, and the shared machinery knows nothing of forecasting."""

import ast
import re
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

from nightcast.models.registry import MODELS

ROOT = Path(__file__).parents[1]
SHARED = ["core", "readers", "cluster", "ingest", "training", "inference", "publish", "tracking", "report", "lifecycle"]
ORDER = [*SHARED, "forecast", "explore", "tasks", "starter"]  # each folder of pipelines/ may import those before it
FORECAST_ORDER = ["inputs", "adjustments", "members", "forecaster", "learning", "audit", "outputs"]
READERS_ORDER = ["cells", "formats", "layout", "values"]
LOOSE = [path.stem for path in ROOT.glob("pipelines/forecast/*.py")]
NOT_INSTALLED = ("jobs", "tests", "benchmarks", "models", "pipelines")


def imported_names(source, package):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def test_nested_and_relative_imports_are_seen():
    source = "import ray.data\ndef f():\n    from .. import pipelines"
    assert list(imported_names(source, "nightcast.models")) == ["ray.data", "nightcast.pipelines"]


def imports_under(folder):
    """Each file's module, and a name that it imports."""
    files = [path.relative_to(ROOT) for path in (ROOT / folder).rglob("*.py")]
    assert files
    for file in files:
        for name in imported_names((ROOT / file).read_text(), ".".join(["nightcast", *file.parent.parts])):
            yield ".".join(["nightcast", *file.with_suffix("").parts]), name


def wrong_imports(folder, forbidden):
    prefixes = (*(f"{name}." for name in (*forbidden, *NOT_INSTALLED)), "nightcast._api", "nightcast._c")
    return [f"{module} imports {name}" for module, name in imports_under(folder) if f"{name}.".startswith(prefixes)]


def test_models_are_plain_torch_and_numpy():
    assert wrong_imports("models", ["nightcast.pipelines", "ray", "mlflow", "pandas", "pyarrow"]) == []


def test_every_folder_of_pipelines_has_its_place_in_the_order():
    assert {path.parent.name for path in ROOT.glob("pipelines/*/__init__.py")} == set(ORDER)
    assert [path.name for path in ROOT.glob("pipelines/*.py")] == ["__init__.py"]


@pytest.mark.parametrize("folder", ORDER)
def test_a_folder_imports_only_those_before_it(folder):
    later = [f"nightcast.pipelines.{name}" for name in ORDER[ORDER.index(folder) + 1 :]]
    assert wrong_imports(f"pipelines/{folder}", later) == []


@pytest.mark.parametrize("folder", READERS_ORDER)
def test_a_folder_of_the_readers_imports_only_those_before_it(folder):
    assert {path.parent.name for path in ROOT.glob("pipelines/readers/*/__init__.py")} == set(READERS_ORDER)
    loose = [path.stem for path in ROOT.glob("pipelines/readers/*.py")]
    later = [
        f"nightcast.pipelines.readers.{name}" for name in (*READERS_ORDER[READERS_ORDER.index(folder) + 1 :], *loose)
    ]
    assert wrong_imports(f"pipelines/readers/{folder}", later) == []


def test_the_other_tasks_import_nothing_from_forecasting():
    assert wrong_imports("pipelines/tasks", ["nightcast.pipelines.forecast", "nightcast.pipelines.explore"]) == []


def test_every_folder_of_forecasting_has_its_place_and_few_modules_lie_loose():
    assert {path.parent.name for path in ROOT.glob("pipelines/forecast/*/__init__.py")} == set(FORECAST_ORDER)
    assert len(LOOSE) <= 8


@pytest.mark.parametrize("folder", FORECAST_ORDER)
def test_a_folder_of_forecasting_imports_only_those_before_it(folder):
    later = [*FORECAST_ORDER[FORECAST_ORDER.index(folder) + 1 :], *LOOSE]
    forbidden = [f"nightcast.pipelines.forecast.{name}" for name in later]
    assert wrong_imports(f"pipelines/forecast/{folder}", forbidden) == []


def test_no_modules_import_each_other_even_inside_a_function():
    needs = {}
    for module, name in [*imports_under("pipelines"), *imports_under("models")]:
        needs.setdefault(module, set()).update({name, name.rpartition(".")[0]})
    assert list(TopologicalSorter(needs).static_order())  # raises on a cycle


@pytest.mark.parametrize("folder", [name for name in SHARED if name != "core"])
def test_the_shared_machinery_has_no_horizon_or_quantiles(folder):
    sources = {path: path.read_text() for path in (ROOT / "pipelines" / folder).rglob("*.py")}
    assert [name for name, source in sources.items() if re.search(r"\bhorizon\b|\bquantiles\b", source)] == []


def test_forecasting_names_no_model():
    texts = {
        node.value
        for path in (ROOT / "pipelines" / "forecast").rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
    }
    assert texts & set(MODELS) == set()


def test_one_file_holds_every_use_of_rays_private_interfaces():
    private = re.compile(r"\bray(\.\w+)*(\._[a-z]|\.v2\b)|from ray\S* import .*\b_[a-zA-Z]|_do_request|_py_driver")
    assert [file.name for file in (ROOT / "pipelines").rglob("*.py") if private.search(file.read_text())] == [
        "ray_private.py"
    ]


def test_training_and_prediction_in_python_need_neither_ray_nor_mlflow():
    script = """
import sys
sys.modules.update(ray=None, mlflow=None)
import nightcast, pandas as pd
history = pd.read_parquet("in.parquet")
print(len(nightcast.load_forecaster("forecasts").predict(history)))
days = pd.DataFrame({"day": pd.date_range("2024-01-01", periods=30), "y": range(30)})
print(len(nightcast.forecast(days, time="day", targets="y", horizon=2, models=["theta"])))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT / "tests/formats/1", text=True)
    assert printed.split() == ["12", "2"]


def test_checking_a_config_and_reading_the_output_load_no_heavy_library():
    modules = ", ".join(f"nightcast.pipelines.{name}" for name in ("forecast.start", "publish", "cluster"))
    script = f"import sys, {modules}; print(sorted({{'ray', 'torch', 'mlflow'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
