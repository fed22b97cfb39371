"""A forecaster's stored format. All knowledge of the earlier ones is here: each is migrated as it is read."""

from pathlib import Path
from typing import Any

from ....tracking.model_files import ModelFormat
from ...adjustments.effects import Effects
from ..dependence import Dependence, Sums
from .level_spreads import LevelSpreads
from .migrations import MIGRATIONS
from .state_effects import StateEffects

FORMAT = ModelFormat("forecaster", "forecaster.json", version=4, remedy="Train one with `nightcast run`.")


def read_forecaster(folder: str | Path) -> dict[str, Any]:
    """Its description in the current format. Each member's has its `arrays`, by group."""
    version, stored, group = FORMAT.read(folder)
    for name, member in stored["members"].items():
        seeds = [f"seed_{number}" for number in range(member.get("seeds", 0))]
        member["arrays"] = {each: group(f"{name}/{each}") for each in ("held_out", "final", *seeds)}
    for migrate in MIGRATIONS[version - 1 :]:
        stored = migrate(stored)
    stored["schema"]["cleaning"].setdefault("scales_leaps", False)
    if "kinds" not in stored:  # one calibration served all series
        stored |= {"kinds": [0.0], "calibration": [stored["calibration"]]}
    return stored


def read_sums(stored: dict[str, Any]) -> Sums:
    spreads = stored.pop("spreads", None)
    dependence = stored.pop("dependence", {"spreads": spreads} if spreads else {})
    kind = LevelSpreads if "spreads" in dependence else Dependence
    return Sums(dependence=kind(**dependence), **stored)


def read_effects(stored: dict[str, Any]) -> Effects:
    kinds = {kind.__name__: kind for kind in (Effects, StateEffects)}
    return kinds[stored["kind"]].from_stored(stored)
