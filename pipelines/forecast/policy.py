"""The night's decisions about time: whether the input is fresh, and whether to train."""

from datetime import timedelta

import pandas as pd

from ..core.errors import InputError
from ..core.run import Run
from ..ingest.survey import Survey
from ..publish import latest_manifest
from ..tracking.champion import Champion
from .forecaster.trained import TrainedForecaster
from .inputs.config import ForecastConfig
from .learning.gate import unfit
from .outputs.monitor import Live


def check_freshness(run: Run[ForecastConfig], survey: Survey) -> None:
    if run.as_of:
        return
    if run.config.max_input_age is not None and not survey.calendar.has_dates:
        raise InputError("The times are a count, so they have no age. Remove `max_input_age`.")
    newest, limit = survey.calendar.timestamp(survey.origin), run.config.max_input_age
    if limit is not None and (age := pd.Timestamp.now(newest.tz) - newest) > limit:
        raise InputError(
            f"The newest observation is from {survey.origin_label}, {age / timedelta(days=1):.1f} days ago, "
            f"which is past `max_input_age` ({limit / timedelta(days=1):g} days). "
            "Check the job that writes the input, or raise the key."
        )
    last = latest_manifest(run.config.output)
    if last and last["frequency"] == survey.calendar.frequency and last["origin_step"] >= survey.origin:
        run.warn(f"The input has not advanced since the last run: it ends at {survey.origin_label}.")


def has_passed(survey: Survey, step: int, period: timedelta) -> bool:
    """By the data's own clock, so that replays and backfills decide as those nights would have."""
    then, now = (survey.calendar.timestamp(each).tz_localize(None) for each in (step, survey.origin))
    return now - then >= period or not survey.calendar.has_dates


def why_train(
    config: ForecastConfig, survey: Survey, champion: Champion[TrainedForecaster] | None, live: Live | None
) -> tuple[bool, str]:
    """Whether to train tonight, and why or why not."""
    if champion is None:
        return True, "This is the first training."
    forecaster = champion.model
    if config.retrain_every is None:
        return True, "Training runs every night."
    if unfit(forecaster, config, survey) or forecaster.trained_through > survey.origin:
        return True, "The config or the data has changed."
    if has_passed(survey, forecaster.trained_through, config.retrain_every):
        return True, "The champion is older than `retrain_every`."
    if live and (ratio := live.drift(champion.version, forecaster.scorecard.mase_by_step)):
        return True, f"Error has drifted: live error is {ratio:.1f} times the backtest's."
    return False, "The champion is recent and its error has not drifted, so nothing was trained."


def no_champion(run: Run[ForecastConfig], tracking_failure: str | None) -> InputError:
    when = f" from before {run.as_of}" if run.as_of else ""
    cause = f" (MLflow failed: {tracking_failure})" if tracking_failure else ""
    return InputError(f"`{run.config.name}` has no champion{when}{cause}. Train one with `nightcast run`.")
