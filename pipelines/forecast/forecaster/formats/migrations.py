"""From each format of a forecaster to the next, so that it gives the forecast that it gave."""

from dataclasses import asdict, replace
from typing import Any

from .....models.networks.base.settings import ANALOGUES, MEMORY, Settings
from .....models.registry import MODELS, NETWORKS, PRETRAINED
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
    for name, member in stored["members"].items():
        member.setdefault("learns_curves", False)
        if name in NETWORKS or ":" in name:
            member["settings"] = _in_layers(name, member, is_first=stored["schema"]["is_format_1"])
    _make_one_blend(stored)
    stored["sums"]["goes_by_variance"] = True
    stored["config"].setdefault("adjustments", {})
    return stored | {"schema": _schema_of_version_4(stored["schema"])}


def _in_layers(name: str, member: Stored, *, is_first: bool) -> Stored:
    """Every network had layers of its own. A built-in one kept their two settings among its own, if it had them."""
    own = member["settings"]
    layers = Settings(looks_ahead=not is_first)
    if name in MODELS:
        memory = own.pop(MEMORY, 0)
        analogues = own.pop(ANALOGUES, 0)
        if memory:
            layers = replace(layers, memory=max(memory, member["context_length"]), analogues=analogues)
        if "backbone" in own:  # TimesNet, which had no such setting in format 1
            own.setdefault("periods_from", "hidden")
    return {"network": own, "layers": asdict(layers)}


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
    cleaning = replace(CleaningRules.of(calendar), scales_leaps=False)
    lacking = {"adjustments": {}, "importance": None, "cleaning": asdict(cleaning)}
    if is_first:
        schema["adjustments"] = dict.fromkeys(Adjustments.model_fields, False)
    features = {
        "follows_local_clock": not is_first,
        "flags_month_ends": not is_first and calendar.duration < 2 * DAY,
    }
    return lacking | schema | features


MIGRATIONS = (_from_version_1, _from_version_2, _from_version_3)
