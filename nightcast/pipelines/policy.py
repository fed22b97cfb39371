"""The night's decisions about time: whether the input is fresh, and whether to train."""

from datetime import timedelta

import pandas as pd

from nightcast.pipelines.errors import InputError
from nightcast.pipelines.night import Night
from nightcast.pipelines.publish import latest_manifest
from nightcast.pipelines.selection.gate import unfit


def check_freshness(night: Night) -> None:
    if night.as_of:
        return
    newest, limit = night.survey.calendar.timestamp(night.survey.origin), night.config.max_input_age
    if limit is not None and (age := pd.Timestamp.now(newest.tz) - newest) > limit:
        raise InputError(
            f"The newest observation is from {night.short_origin}, {age / timedelta(days=1):.1f} days ago, "
            f"which is past `max_input_age` ({limit / timedelta(days=1):g} days). "
            "Check the job that writes the input, or raise the key."
        )
    last = latest_manifest(night.config.output)
    if last and last["frequency"] == night.survey.calendar.frequency and last["origin_step"] >= night.survey.origin:
        night.warnings.append(f"The input has not advanced since the last run: it ends at {night.short_origin}.")


def has_passed(night: Night, step: int, period: timedelta) -> bool:
    """By the data's own clock, so that replays and backfills decide as those nights would have."""
    then, now = (night.survey.calendar.timestamp(each).tz_localize(None) for each in (step, night.survey.origin))
    return now - then >= period


def why_train(night: Night) -> tuple[bool, str]:
    """Whether to train tonight, and why or why not."""
    config, champion = night.config, night.champion
    if champion is None:
        return True, "This is the first training."
    forecaster = champion.forecaster
    if config.retrain_every is None:
        return True, "Training runs every night."
    if unfit(forecaster, config, night.survey) or forecaster.trained_through > night.survey.origin:
        return True, "The config or the data has changed."
    if has_passed(night, forecaster.trained_through, config.retrain_every):
        return True, "The champion is older than `retrain_every`."
    if night.live and (ratio := night.live.drift(champion.version, forecaster.scorecard.mase_by_step)):
        return True, f"Error has drifted: live error is {ratio:.1f} times the backtest's."
    return False, "The champion is recent and its error has not drifted, so nothing was trained."


def require_champion(night: Night, tracking_failure: str | None) -> None:
    if night.champion is None:
        when = f" from before {night.as_of}" if night.as_of else ""
        cause = f" (MLflow failed: {tracking_failure})" if tracking_failure else ""
        raise InputError(f"`{night.config.name}` has no champion{when}{cause}. Train one with `nightcast run`.")
    if why := night.champion.forecaster.schema.mismatch(night.config, night.survey):
        raise InputError(f"The champion does not fit: {why}. Train a new one with `nightcast run`.")
