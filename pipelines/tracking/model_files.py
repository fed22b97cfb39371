"""Any task's model as files: a JSON description, safetensors and plain text. Nothing is pickled."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from ..core import storage
from ..core.errors import InputError
from ..core.outages import is_outage
from ..training.results import Weights, flatten_weights, weights_under

ARRAYS = "weights.safetensors"


@dataclass(frozen=True)
class ModelFormat:
    """How one sort of model is stored."""

    noun: str  # what errors call it
    description: str  # the name of its JSON file
    version: int  # the newest, which is the one that is written
    remedy: str  # for a model whose files are not whole

    def write(self, folder: str | Path, described: dict[str, Any], groups: dict[str, Weights]) -> None:
        """The description goes last, so a model that has one is whole. An array named *.txt holds a text's bytes."""
        flat = flatten_weights(groups)
        texts = [name for name in flat if name.endswith(".txt")]
        for name in texts:
            storage.write_bytes(_text_file(folder, name), flat.pop(name).tobytes())
        arrays = {name: np.asarray(array, order="C") for name, array in flat.items()}
        storage.write_bytes(storage.join(folder, ARRAYS), safetensors.save(arrays))
        description = {"format_version": self.version, **described}
        if texts:
            description["texts"] = texts
        storage.write_bytes(storage.join(folder, self.description), json.dumps(description, indent=1).encode())

    def read(self, folder: str | Path) -> tuple[int, dict[str, Any], Callable[[str], Weights]]:
        """Its format's version, its description, and a way to get each group of arrays.

        An outage of the storage is raised as it is, so that the run is tried again.
        """
        place = storage.redact(str(folder))
        try:
            described = json.loads(storage.read_bytes(storage.join(folder, self.description)))
            version = described.pop("format_version")
            if version > self.version:
                raise InputError(f"The {self.noun} in {place} has format {version}, which is newer. Upgrade Nightcast.")
            flat = safetensors.load(storage.read_bytes(storage.join(folder, ARRAYS)))
            for name in described.pop("texts", []):
                flat[name] = np.frombuffer(storage.read_bytes(_text_file(folder, name)), np.uint8)
        except (OSError, json.JSONDecodeError, SafetensorError) as error:
            if is_outage(error):
                raise
            raise InputError(f"No whole {self.noun} in {place} ({error}). {self.remedy}") from None
        return version, described, partial(weights_under, flat=flat)


def _text_file(folder: str | Path, name: str) -> str:
    return storage.join(folder, name.replace("/", "-"))
