"""What the user is told about the forecast's series, in the report, on the console and as warnings in Python."""

import inspect
import warnings
from collections.abc import Iterable

from ..core.words import counted
from ..ingest.survey import Survey
from ..training.results import Result
from .census import Census
from .peers import PEERS
from .predict import Findings

# Nearly every panel has a few spikes. They need attention only if there are this many, and this share of the values.
MANY_SPIKES, SPIKES_SHARE = 10, 0.01


def series_notes(findings: Findings, census: Census, survey: Survey) -> list[str]:
    """A forecast here is that of one target of one series."""
    notes, total = [], findings.statuses.total()
    for (status, reason, model), count in findings.statuses.most_common():
        if status != "ok":
            names = "; ".join(census.examples(reason))
            source = "from similar series" if model == PEERS else f"by {model.replace('_', ' ')}"
            fate = "skipped" if status == "skipped" else f"made {source}"
            some = f"{count:,} of {counted(total, 'forecast')} {'was' if count == 1 else 'were'}"
            notes.append(f"{some} {fate}: {reason}.{f' For example: {names}.' if names else ''}")
    if findings.spikes >= max(MANY_SPIKES, SPIKES_SHARE * survey.repairs["observed"]):
        notes.append(
            f"{findings.spikes:,} values were discounted as isolated spikes, which is unusually many. "
            "If they are real, mark those times in a `data.future` column. The `series` table counts them."
        )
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
