"""From each format of a forecaster to the next, so that it gives the forecast that it gave."""

from dataclasses import asdict
from typing import Any

from .....models.registry import MODELS, PRETRAINED
from ....core.calendar import DAY, Calendar
from ...adjustments.effects import Effects
from ...inputs.cleaning_rules import CleaningRules
from ...inputs.config import Adjustments
from ..prediction import with_share
from .state_effects import StateEffects, from_states

Stored = dict[str, Any]

EFFECTS = ("effects", "held_out_effects")


def _from_version_1(stored: Stored) -> Stored:
    """It has no peers, and no weights for the mean."""
    scorecard = stored["scorecard"]
    del scorecard["periods"]
    for scores in scorecard["models"].values():
        scores |= {"rmsse": None, "total_bias": None}
    return stored | {
        "schema": stored["schema"] | {"holidays": None, "has_a_year": False, "is_format_1": True},
        "members": {name: member | {"seeds": 0} for name, member in stored["members"].items()},
        "mean_weights": stored["weights"],
        "widening": 1.0,
        "sums": {},
        "effects": [],
        "held_out_effects": [],
        "peers": [],
    }


def _from_version_2(stored: Stored) -> Stored:
    """Its members all read the adjusted history, and its effects have a factor for each state of a cause."""
    members = {name: member | {"reads_raw_history": False} for name, member in stored["members"].items()}
    for key in EFFECTS:
        effects = from_states(stored[key], stored["schema"], stored["trained_through"])
        stored[key] = effects.to_stored() | {"is_format_2": True}
    return stored | {"members": members, "cpu_seconds": {}}


def _from_version_3(stored: Stored) -> Stored:
    """It may lack some keys. If it was first stored in format 1 or 2, a flag says so."""
    for key in EFFECTS:
        kind = StateEffects if stored[key].pop("is_format_2") else Effects
        stored[key]["kind"] = kind.__name__
    for group in stored["peers"]:
        group.pop("between", None)
    for member in stored["members"].values():
        member.setdefault("learns_curves", False)
    _name_source_of_periods(stored)
    _make_one_blend(stored)
    stored["config"].setdefault("adjustments", {})
    return stored | {"schema": _schema_of_version_4(stored["schema"])}


def _name_source_of_periods(stored: Stored) -> None:
    """In format 1, TimesNet had no such setting."""
    for name, member in stored["members"].items():
        if name in MODELS and "backbone" in member["settings"]:
            member["settings"].setdefault("periods_from", "hidden")


def _make_one_blend(stored: Stored) -> None:
    """The blend needed each of its members, and a pretrained model had weights of its own against that blend."""
    for name, member in stored["members"].items():
        member["is_essential"] = name != PRETRAINED
    if PRETRAINED in stored["members"]:
        settings = stored["members"][PRETRAINED]["settings"]
        settings.setdefault("joins_peers", False)
        stored["weights"] = with_share(stored["weights"], PRETRAINED, settings.pop("weight"))
        stored["mean_weights"] = with_share(stored["mean_weights"], PRETRAINED, settings.pop("mean_weight"))


def _schema_of_version_4(schema: Stored) -> Stored:
    """Format 1 adjusted nothing, counted steps through a change of clocks, and had fewer features."""
    calendar = Calendar(**schema["calendar"])
    is_first = schema.pop("is_format_1")
    lacking = {"adjustments": {}, "importance": None, "cleaning": asdict(CleaningRules.of(calendar))}
    if is_first:
        schema["adjustments"] = dict.fromkeys(Adjustments.model_fields, False)
    features = {
        "follows_local_clock": not is_first,
        "flags_month_ends": not is_first and calendar.duration < 2 * DAY,
        "networks_look_ahead": not is_first,
    }
    return lacking | schema | features


MIGRATIONS = (_from_version_1, _from_version_2, _from_version_3)
