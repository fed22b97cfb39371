"""A forecaster's files: JSON, safetensors, and text for models that are stored as text. Nothing is pickled."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from ...core import storage
from ...core.errors import InputError
from ...core.outages import is_outage
from ...training.results import Weights, flatten_weights, weights_under

FORMAT_VERSION = 3
DESCRIPTION, ARRAYS = "forecaster.json", "weights.safetensors"


def write_forecaster(folder: str | Path, described: dict[str, Any], groups: dict[str, Weights]) -> None:
    flat = flatten_weights(groups)
    texts = [name for name in flat if name.endswith(".txt")]
    for name in texts:
        storage.write_bytes(storage.join(folder, _file(name)), flat.pop(name).tobytes())
    storage.write_bytes(storage.join(folder, ARRAYS), safetensors.save(flat))
    description = {"format_version": FORMAT_VERSION, **described, "texts": texts}
    storage.write_bytes(storage.join(folder, DESCRIPTION), json.dumps(description, indent=1).encode())


def read_forecaster(folder: str | Path) -> tuple[dict[str, Any], Callable[[str], Weights]]:
    """Its description in the current format, and a way to get each group of weights."""
    place = storage.redact(str(folder))
    try:
        stored = json.loads(storage.read_bytes(storage.join(folder, DESCRIPTION)))
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(f"The forecaster in {place} has format {version}, which is newer. Upgrade Nightcast.")
        stored = _from_version_1(stored) if version == 1 else stored
        flat = safetensors.load(storage.read_bytes(storage.join(folder, ARRAYS)))
        for name in stored["texts"]:
            flat[name] = np.frombuffer(storage.read_bytes(storage.join(folder, _file(name))), np.uint8)
    except (OSError, json.JSONDecodeError, SafetensorError) as error:
        if is_outage(error):
            raise
        raise InputError(f"No whole forecaster in {place} ({error}). Train one with `nightcast run`.") from None
    return stored, partial(weights_under, flat=flat)


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """It has no adjustments, peers or weights for the mean, and so gives the quantiles that it always gave."""
    scorecard = stored["scorecard"]
    del scorecard["periods"]
    for scores in scorecard["models"].values():
        scores |= {"rmsse": None, "total_bias": None}
    return stored | {
        "schema": stored["schema"] | {"is_format_1": True},
        "members": {name: member | {"seeds": 0} for name, member in stored["members"].items()},
        "mean_weights": stored["weights"],
        "widening": 1.0,
        "sums": {},
        **{name: [] for name in ("effects", "held_out_effects", "peers", "texts")},
    }


def _file(name: str) -> str:
    return name.replace("/", "-")
