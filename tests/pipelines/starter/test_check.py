import subprocess
import sys

from tests.panels import stores, write_project


def test_a_small_file_is_checked_without_ray(tmp_path):
    code = (
        "import sys; from nightcast._cli import app; app(['check', sys.argv[1]], standalone_mode=False); "
        "print('ray' in sys.modules)"
    )
    said = subprocess.check_output([sys.executable, "-c", code, write_project(tmp_path, stores())], text=True)
    assert "6, from 720 rows" in said and said.endswith("False\n")
