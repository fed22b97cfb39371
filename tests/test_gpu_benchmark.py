import subprocess
import sys
from pathlib import Path

import pytest
import torch

SCRIPT = """
import runpy, sys
sys.modules.update(dict.fromkeys(["ray", "mlflow", "holidays", "lightgbm", "optuna", "sqlalchemy"]))
runpy.run_path("benchmarks/gpu.py", run_name="__main__")
"""


def printed_by(*options):
    command = [sys.executable, "-c", SCRIPT, "--tiny", *options]
    return subprocess.check_output(command, cwd=Path(__file__).parents[1], text=True)


def test_the_script_needs_neither_ray_nor_mlflow():
    printed = printed_by("--models", "twinformer", "--worlds", "own_cycles")
    assert "twinformer: an error of" in printed
    assert printed.endswith("Passed\n")


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA")
def test_every_network_is_captured_and_agrees_with_the_cpu():
    assert printed_by("--worlds").endswith("Passed\n")
