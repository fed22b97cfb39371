"""MLflow's loader. It is copied into each stored model, beside an archive of the code that made the model."""

import sys
from importlib.util import find_spec
from pathlib import Path
from typing import Any


def _load_pyfunc(folder: str) -> Any:
    if find_spec("nightcast") is None:
        sys.path.append(str(Path(__file__).with_name("nightcast.zip")))
    import nightcast

    return nightcast._load_pyfunc(folder)
