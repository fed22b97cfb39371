"""The audit of a night: what it holds, what degrades it, and what the reader is told."""

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...core.run import Run
from ...ingest.stage import map_panels
from ...ingest.survey import Survey
from ...lifecycle.session import folder_of
from ...publish import Manifest, latest_manifest, origin_of, run_folder
from ..inputs.config import ForecastConfig
from ..inputs.overview import Overview
from ..inputs.reading import Input
from .comparison import Comparison, are_many
from .lateness import silences
from .record import Means, Record

PLACES = {"path", "query", "join", "sheet", "lifecycle"}  # the keys of `data` that do not say what the rows mean
STRETCHES = 4  # of the window that decides a status. Series that end one by one are spread over them


def audit(run: Run[ForecastConfig], data: Input, means: Means) -> None:
    """`means` are the forecasts of the watched series."""
    config = run.config
    survey = data.survey
    at_each_block = partial(map_panels, data.blocks)
    now = Record.take(at_each_block, config, data, means)
    with run.despite("The record for the next night's audit could not be kept"):
        now.save(folder_of(run))
    if late := lateness(data, config):
        run.degrade(late)

    last = latest_manifest(config.output)
    has_stood_still = last is not None and last["origin_step"] == survey.origin
    if survey.early_series and (has_stood_still or are_many(survey.early_series, survey.series)):
        run.degrade(f"Most series are late: only {survey.early_series:,} went on after {survey.origin_label}.")
    if last is None:
        return
    if run.as_of and origin_of({"origin": survey.origin_time}) < origin_of(last):
        return  # a backfill never becomes the latest
    is_on_same_grid = survey.calendar.frequency == last["frequency"]
    if is_on_same_grid and survey.origin < last["origin_step"]:
        before = survey.calendar.label(last["origin_step"])
        run.hold(f"The input has gone back: it ends at {survey.origin_label}, and the last run's ended at {before}.")
    if changed := _changed_keys(config, last):
        run.warn(f"Tonight's series were not compared with the last run's, as {', '.join(changed)} has changed.")
    elif not is_on_same_grid:
        run.hold(f"The input's frequency is {survey.calendar.frequency}, and was {last['frequency']} in the last run.")
    elif then := Record.load(run_folder(config.output, last["run_id"])):
        seen = then.sightings(at_each_block, config, survey.calendar)
        has_ended = _have_ended(then.witnesses.name, data)
        comparison = Comparison(config, then, now, seen, data.history, has_ended)
        run.hold(*comparison.holds())
        run.warn(*comparison.facts())


def _have_ended(names: np.ndarray, data: Input) -> np.ndarray:
    """Which of these series `data.lifecycle` ends by tonight. Their rows may have left the input."""
    if not data.lifecycle:
        return np.zeros(len(names), bool)
    pattern = ", ".join(f"{re.escape(column)}=(.*)" for column in data.sample.ids)
    parts = pd.Series(names).str.extract(f"^{pattern}$")
    ids = {name: pa.array(parts[place], pa.string()) for place, name in enumerate(data.sample.ids)}
    return data.lifecycle.ends_by(data.survey.origin, data.survey.calendar, ids)


def lateness(data: Overview, config: ForecastConfig) -> str | None:
    """A sentence, if many series have stopped at about the same time, or one target has in most."""
    survey = data.survey
    is_observed = ~np.isnan(data.sample.targets)
    silence = silences(data.sample, is_observed.any(axis=1), config, survey.calendar)
    late = silence[silence > 0]
    by_stretch = np.bincount((late - 1) * STRETCHES // config.scope.silence_limit(survey.calendar), minlength=1)
    if are_many(by_stretch.max(), len(silence)):
        return (
            f"{len(late) / len(silence):.0%} of the series are late: their values typically end at "
            f"{_typical_end(survey, late)}, and the others' at {survey.origin_label}. "
            "They were forecast from what they have."
        )
    for name, is_own in zip(config.data.targets, is_observed.T, strict=True):
        silence = silences(data.sample, is_own, config, survey.calendar)
        if 2 * np.count_nonzero(silence) > len(silence):
            return (
                f"`{name}` is late: it typically ends at {_typical_end(survey, silence[silence > 0])}, and the other "
                f"targets at {survey.origin_label}. It was forecast from what it has."
            )
    return None


def _typical_end(survey: Survey, silence: np.ndarray) -> str:
    return survey.calendar.label(survey.origin - int(np.median(silence)))


def _changed_keys(config: ForecastConfig, last: Manifest) -> list[str]:
    """Those that decide what the rows mean. A key that the last run's version did not have is unchanged."""
    ours = _meaning(config.without_credentials())
    theirs = _meaning(last["config"])
    return [f"`{key}`" for key, value in ours.items() if theirs.get(key, value) != value]


def _meaning(keys: dict[str, Any]) -> dict[str, Any]:
    data = {f"data.{key}": value for key, value in keys["data"].items() if key not in PLACES}
    return data | {"origin": keys["origin"]}
