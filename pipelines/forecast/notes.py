"""What the user is told about the forecast's series, in the report, on the console and as warnings in Python."""

import inspect
import warnings
from collections.abc import Iterable

from ..training.results import Result
from .census import Census
from .peers import PEERS
from .predict import Findings


def series_notes(findings: Findings, census: Census) -> list[str]:
    notes = []
    for (status, reason, model), count in findings.statuses.most_common():
        if status != "ok":
            names = ", ".join(census.examples(reason))
            source = "from their peers" if model == PEERS else f"by {model.replace('_', ' ')}"
            fate = "skipped" if status == "skipped" else f"forecast {source}"
            notes.append(f"{count:,} {fate}: {reason}{f' (such as {names})' if names else ''}.")
    if findings.spikes:
        notes.append(f"{findings.spikes:,} isolated spikes in the history were discounted.")
    return notes


def dropouts(results: dict[str, Result]) -> list[str]:
    return [f"{name} dropped out. {result.error}" for name, result in results.items() if result.error]


def warn_of(notes: Iterable[str]) -> None:
    """As Python warnings, from the first caller outside this package."""
    package, level, frame = __name__.partition(".")[0], 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        level, frame = level + 1, frame.f_back
    for note in notes:
        warnings.warn(note, stacklevel=level)
