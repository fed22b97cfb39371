"""Why a forecast is what it is: a baseline, plus what each known covariate, the holidays and the date add to it.

The run's forecaster forecasts the series with every cause switched off over the horizon, which gives the baseline.
The causes are then switched on one after another, and the change that each makes is its effect.
On a step at which a covariate is in its ordinary state, it has none.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..core.panel import Panel
from ..forecast.adjustments.causes import DATE, HOLIDAYS, State
from ..forecast.adjustments.normal import Normalised, normalise
from ..forecast.forecaster.trained import TrainedForecaster
from ..forecast.inputs.config import ForecastConfig
from ..forecast.inputs.selling import with_inherited

USUAL_STEPS = 56  # or eight seasons, if that is more
OFTEN = 0.2  # a covariate that is zero or blank on this share of steps is usually off
NOISE = 1e-5  # of a forecast's size: networks round differently from batch to batch


@dataclass(frozen=True)
class Cause:
    name: str
    column: int | None = None  # for a covariate, its place in a panel's
    usual: float = np.nan  # its value in the baseline


@dataclass(frozen=True)
class Why:
    """H values each. The baseline, the effects and the rest add up to the system's median."""

    baseline: np.ndarray
    effects: list[tuple[Cause, np.ndarray]]
    rest: np.ndarray  # that median, less what the forecaster makes of this series alone and of today's input


def explain(
    forecaster: TrainedForecaster, config: ForecastConfig, panel: Panel, target: int, published: np.ndarray
) -> Why:
    """`panel` has the one series, cut at the forecast's origin. `published` is its median without edits."""
    panel = with_inherited(panel, forecaster.schema.season)
    causes = _causes(forecaster, panel, target)
    medians = _switched_on(forecaster, config, panel, causes)[:, :, target, forecaster.schema.place(0.5)]
    parts = np.diff([*medians, published], axis=0)
    for cause, part in zip(causes, parts, strict=False):
        if cause.column is not None:
            # Members read neighbouring steps too, so a week with no closed day moves their forecast of every open one.
            part[_is_ordinary(panel, cause, len(published))] = 0
    parts[np.abs(parts) <= NOISE * np.abs(published).max()] = 0
    return Why(published - parts.sum(axis=0), list(zip(causes, parts[:-1], strict=True)), parts[-1])


def by_member(
    forecaster: TrainedForecaster, config: ForecastConfig, normal: Normalised, target: int
) -> dict[str, np.ndarray]:
    """The H medians that each member would give on its own."""
    alone = {}
    for name, member in forecaster.members.items():
        is_at_hand = name in forecaster.voters or not member.is_dear
        if is_at_hand and member.covers(normal.original, normal.schema).all():
            alone[name] = replace(forecaster, weights={name: 1}, mean_weights={name: 1})
    median = forecaster.schema.place(0.5)
    return {name: each.draft(normal, config).finish().values[0, :, target, median] for name, each in alone.items()}


def _causes(forecaster: TrainedForecaster, panel: Panel, target: int) -> list[Cause]:
    """The causes that can close a series come first, so that nothing else has an effect on a closed day."""
    schema, effects = forecaster.schema, forecaster.effects
    closing = {closure.cause.group for closure in effects.closures if closure.target == target}
    groups = closing | {term.cause.group for term in effects.terms if term.target == target}
    columns = enumerate(schema.future, len(schema.past))
    causes = [Cause(name, column, _usual(forecaster, panel, target, name, column)) for column, name in columns]
    causes += [Cause(HOLIDAYS)] * bool(schema.holidays) + [Cause(DATE)] * (DATE in groups)
    return sorted(causes, key=lambda cause: cause.name not in closing)


def _is_ordinary(panel: Panel, cause: Cause, horizon: int) -> np.ndarray:
    """H: whether a covariate is planned at its usual value."""
    planned = panel.gather(panel.covariates, np.zeros(1, int), panel.origin + 1, horizon)[0, :, cause.column]
    return np.isnan(planned) if np.isnan(cause.usual) else planned == cause.usual


def _usual(forecaster: TrainedForecaster, panel: Panel, target: int, name: str, column: int) -> float:
    """A covariate's value on an ordinary recent step on which the series was open.

    A state with a learnt effect, such as a campaign, is not ordinary however long it has lately lasted.
    """
    schema = forecaster.schema
    learnt = [term.cause for term in forecaster.effects.terms if term.target == target]
    states = [
        np.nan if each.value is None else each.value
        for each in learnt
        if isinstance(each, State) and each.column == name
    ]
    is_special = pd.Index(panel.covariates[:, column]).isin(states)
    age = panel.origin[0] - panel.steps()
    past = panel.present & (age >= 0)
    recent = past & (age < max(USUAL_STEPS, 8 * schema.season))
    is_open = panel.targets[:, target] != 0
    choices = (recent & is_open & ~is_special, past & is_open & ~is_special, recent & is_open, recent)
    rows = next((rows for rows in choices if rows.any()), panel.present)
    values = panel.covariates[rows, column]
    if not len(values) or np.isnan(values).mean() >= OFTEN:
        return np.nan
    if schema.future[name].categories is not None:
        distinct, counts = np.unique(values, return_counts=True)
        return float(distinct[counts.argmax()])
    return 0.0 if (values == 0).mean() >= OFTEN else float(np.nanquantile(values, 0.5, method="lower"))


def _switched_on(
    forecaster: TrainedForecaster, config: ForecastConfig, panel: Panel, causes: list[Cause]
) -> np.ndarray:
    """The series' forecasts, of which number n has the first n causes switched on."""
    schema = forecaster.schema
    is_ahead = panel.steps() > panel.origin[0]
    forecasts = []
    for count in range(len(causes) + 1):
        waiting = causes[count:]
        covariates = panel.covariates.copy()
        for cause in waiting:
            if cause.column is not None:
                values = covariates[:, cause.column]
                # A value that is lacking stays so, or the series would no longer be a fallback for lacking it.
                may_be_blank = np.isnan(values[panel.present & ~is_ahead]).any()
                values[is_ahead & panel.present & (may_be_blank | ~np.isnan(values))] = cause.usual
        normal = normalise(replace(panel, covariates=covariates), schema, forecaster.effects)
        without = {cause.name for cause in waiting if cause.column is None}
        normal = replace(normal, effects=normal.effects.without(without))
        if Cause(HOLIDAYS) in waiting:
            for read in (normal.panel, normal.raw):  # members read their flag as the last covariate
                read.covariates[read.steps() > read.origin[0], -1] = 0
        forecasts.append(forecaster.draft(normal, config).finish().values[0])
    return np.array(forecasts)
