"""Any task's decisions about time: whether the input is fresh, and whether the champion is due to be replaced."""

from dataclasses import dataclass
from datetime import timedelta

import pandas as pd

from ..core.config import Config
from ..core.errors import InputError
from ..core.run import Run
from ..ingest.survey import Survey
from ..publish import latest_manifest
from ..tracking.champion import Storable

ONE_DAY = timedelta(days=1)


@dataclass(frozen=True)
class Verdict:
    should_train: bool
    reason: str


def check_freshness(run: Run[Config], survey: Survey) -> None:
    """Refuse an input that is past `max_input_age`, and warn of one that has not moved on. A backfill is spared."""
    if run.as_of:
        return
    if run.config.max_input_age is not None:
        _require_age(survey, run.config.max_input_age)
    last = latest_manifest(run.config.output)
    if last and last["frequency"] == survey.calendar.frequency and last["origin_step"] == survey.origin:
        run.warn(f"The input has not advanced since the last run: it ends at {survey.origin_label}.")


def _require_age(survey: Survey, limit: timedelta) -> None:
    if not survey.calendar.has_dates:
        raise InputError("The times are a count, so they have no age. Remove `max_input_age`.")
    newest = survey.calendar.timestamp(survey.origin)
    age = pd.Timestamp.now(newest.tz) - newest
    if age > limit:
        raise InputError(
            f"The newest observation is from {survey.origin_label}, {age / ONE_DAY:.1f} days ago, "
            f"which is past `max_input_age` ({limit / ONE_DAY:g} days). "
            "Check the job that writes the input, or raise the key."
        )


def training_verdict(config: Config, survey: Survey, champion: Storable | None, *, fits: bool) -> Verdict:
    """Whether to train tonight. `fits` says whether the champion can serve this config and input."""
    if champion is None:
        return Verdict(True, "This is the first training.")
    if config.retrain_every is None:
        return Verdict(True, "Training runs every night.")
    if not fits or champion.trained_through > survey.origin:
        return Verdict(True, "The config or the data has changed.")
    if survey.calendar.has_passed(config.retrain_every, champion.trained_through, survey.origin):
        return Verdict(True, "The champion is older than `retrain_every`.")
    return Verdict(False, "The champion is recent and its error has not drifted, so nothing was trained.")
