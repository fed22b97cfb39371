"""A forecaster's stored format, and the migration of each earlier version to the next."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from ...tracking.model_files import ModelFormat
from ...training.results import Weights

FORMAT = ModelFormat("forecaster", "forecaster.json", version=3, remedy="Train one with `nightcast run`.")

Described = dict[str, Any]


def read_forecaster(folder: str | Path) -> tuple[Described, Callable[[str], Weights]]:
    """Its description in the current format, and a way to get each group of arrays."""
    version, described, group = FORMAT.read(folder)
    for migrate in MIGRATIONS[version - 1 :]:
        described = migrate(described)
    return described, group


def _from_version_1(stored: Described) -> Described:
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
        "effects": [],
        "held_out_effects": [],
        "peers": [],
    }


def _from_version_2(stored: Described) -> Described:
    """Its members all read the adjusted history. Its effects are converted as they are read."""
    members = {name: member | {"reads_raw_history": False} for name, member in stored["members"].items()}
    return stored | {"members": members, "cpu_seconds": {}}


MIGRATIONS = (_from_version_1, _from_version_2)
