"""A trained model as an MLflow model that needs no installed Nightcast."""

import tempfile
import warnings
import zipfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import nightcast

from ..core.data_config import DataConfig

DATA = "forecaster"  # the folder inside an MLflow model's data
LOADER = Path(__file__).with_name("nightcast_model.py")
# What predicting from a frame may import. Never list `nightcast`: that name on the package index is not ours.
REQUIREMENTS = (
    *("einops", "holidays", "jinja2", "lightgbm", "mlflow", "numpy", "pandas", "pyarrow"),
    *("pydantic", "python-calamine", "pyyaml", "safetensors", "scikit-learn", "scipy", "torch"),
)


def save_mlflow_model(
    save: Callable[[Path], None], target: Path, data: DataConfig | None, needs: Sequence[str] = ()
) -> None:
    """`save` writes the model's own files, and it `needs` further libraries. With `data`, it gets a signature."""
    import mlflow.pyfunc

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*input example")  # it would store the user's rows
        save(files := Path(folder, DATA))
        _archive_code(code := Path(folder, "nightcast.zip"))
        mlflow.pyfunc.save_model(
            str(target),
            loader_module=LOADER.stem,
            data_path=str(files),
            code_paths=[str(LOADER), str(code)],
            signature=_signature(data) if data else None,
            pip_requirements=_pinned([*REQUIREMENTS, *needs]),
        )


def _archive_code(target: Path) -> None:
    """As one file, because each file is a request to the tracking server."""
    package = Path(nightcast.__file__).parent
    nested = [file for name in ("models", "pipelines") for file in (package / name).rglob("*")]  # these may be links
    with zipfile.ZipFile(target, "w", zipfile.ZIP_DEFLATED, strict_timestamps=False) as archive:
        for file in [*package.iterdir(), *nested]:
            if file.suffix == ".py":
                archive.write(file, file.relative_to(package.parent))


def _signature(data: DataConfig) -> Any:
    """Columns have no type and none is required. MLflow would refuse much that Nightcast reads, such as whole numbers
    for a float, and Nightcast's own errors name the remedy."""
    from mlflow.models import ModelSignature
    from mlflow.types.schema import AnyType, ColSpec, Schema

    outputs = Schema([ColSpec(AnyType())])
    if data.layout == "wide":  # its columns are times, which no list can name, and MLflow drops every unnamed column
        return ModelSignature(outputs=outputs)
    return ModelSignature(Schema([ColSpec(AnyType(), name, required=False) for name in data.columns_to_read]), outputs)


def _pinned(names: Sequence[str]) -> list[str]:
    pins = []
    for name in names:
        with suppress(metadata.PackageNotFoundError):  # then the model was made without it
            pins.append(f"{name}=={metadata.version(name).partition('+')[0]}")  # the index has no 2.13.0+cpu
    return pins
