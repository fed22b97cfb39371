"""Imports run one way: jobs, then pipelines, then models."""

import ast
import subprocess
import sys
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FORBIDDEN = {
    "models": ("nightcast.jobs", "nightcast.pipelines", "ray", "mlflow", "pandas", "pyarrow"),
    "pipelines": ("nightcast.jobs",),
}
EVERYWHERE = ("jobs", "tests", "benchmarks")  # not installed with the package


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


@pytest.mark.parametrize("layer", FORBIDDEN)
def test_a_layer_imports_nothing_above_it(layer):
    files = [path.relative_to(ROOT) for path in (ROOT / "nightcast" / layer).rglob("*.py")]
    forbidden = tuple(f"{name}." for name in FORBIDDEN[layer] + EVERYWHERE)
    wrong = [
        f"{file} imports {name}"
        for file in files
        for name in imported_names((ROOT / file).read_text(), ".".join(file.parent.parts))
        if f"{name}.".startswith(forbidden)
    ]
    assert files
    assert wrong == []


def test_checking_a_config_and_reading_the_output_load_no_heavy_library():
    modules = ", ".join(f"nightcast.pipelines.{name}" for name in ("config", "storage", "publish", "cluster"))
    script = f"import sys, {modules}; print(sorted({{'ray', 'torch', 'mlflow'}} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
