"""What surrounds every command: the import path, the garbage collector and the exit status."""

import gc
import sys
from collections.abc import Callable
from pathlib import Path

from nightcast import InputError


def launch(command: Callable[[], object]) -> None:
    """Exit with 0 on success, 2 if the config or the data is at fault, and 1 otherwise."""
    _find_users_models()
    gc.set_threshold(100_000)  # importing Ray, torch and MLflow would set off hundreds of fruitless collections
    try:
        command()
    except Exception as error:
        from nightcast._console import explain

        print(explain(error), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # spares the collection that the interpreter runs as it exits


def _find_users_models() -> None:
    """Let a user's own model be imported from the current folder.

    That folder is searched last, but before a clone of Nightcast, which also has a `models` and a `pipelines` folder.
    """
    sys.path.append(str(Path.cwd()))
    clone = Path(__file__).parents[1]
    if clone != Path.cwd() and any((clone / name).exists() and Path(name).exists() for name in ("models", "pipelines")):
        sys.path.sort(key=lambda folder: Path(folder) == clone)
