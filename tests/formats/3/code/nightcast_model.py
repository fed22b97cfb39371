"""MLflow's loader. It is copied into each stored model, beside an archive of the code that made the model."""

import sys
from pathlib import Path
from typing import Any


def _load_pyfunc(folder: str) -> Any:
    sys.path.append(str(Path(__file__).with_name("nightcast.zip")))  # last, so that an installed Nightcast is used
    import nightcast

    return nightcast._load_pyfunc(folder)
