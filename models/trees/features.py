"""A row of features for each window and step.

The value to predict is the distance from a simple seasonal forecast, in units of the window's recent errors. Features
that are values have the same unit, so one model serves series of any level and size.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import ParallelArrays
from ..gaps import fill_forward, in_cycles, mean_observed

LIMIT = 50.0  # values are clipped to this many of the window's units


@dataclass(frozen=True)
class TreeWindows:
    """B windows of one target each, and for each the K steps that are asked for."""

    context: np.ndarray  # B×L, NaN where missing
    genuine: np.ndarray  # B×L, false where a value was filled in
    steps: np.ndarray  # B×K, from 1
    known: np.ndarray  # B×(L+H)×·: covariates known ahead
    is_state: list[bool]  # of each of those: whether it takes few values
    beside: np.ndarray  # B×recent×·: the newest values of past covariates and of the other targets
    unscaled: np.ndarray  # B×K×·: features that are used as they are, such as the calendar


@dataclass(frozen=True)
class Rows:
    features: np.ndarray  # B·K×·, float32
    linear: int  # how many of the first features suit a linear model
    base: np.ndarray  # B×K; NaN if the context is empty
    unit: np.ndarray  # B×1; 0 if the context is constant


@dataclass(frozen=True)
class Examples(ParallelArrays):
    """Rows to learn from, one for each window and step."""

    features: np.ndarray  # rows×features
    linear: int  # how many of the first features suit a linear model
    step: np.ndarray  # of the horizon, from 1
    value: np.ndarray  # in units, from the base
    zero: np.ndarray  # where zero lies on that scale
    weight: np.ndarray
    when: np.ndarray  # the step that it predicts, counted from its series' origin


def make_rows(windows: TreeWindows, seasons: tuple[int, ...]) -> Rows:
    length, steps = windows.context.shape[1], windows.steps
    season = seasons[0] if 2 * seasons[0] <= length + seasons[0] // 2 else 1
    span = max(season, 6) if season < 30 else 8  # steps that make up a recent level
    newest = fill_forward(windows.context)[:, -1:]
    values = windows.context - newest  # so that a small pattern on a large level keeps its digits
    genuine = np.where(windows.genuine, values, np.nan)
    level = _first(_mean(genuine[:, -4 * span :]), _mean(values[:, -4 * span :]), 0 * newest)

    cycles = in_cycles(values, season)
    few = 4 if season < 30 else 1
    usual = _first(mean_observed(cycles[:, -few * (1 + (season == 1)) :]), level)  # B×season
    anomaly = (cycles - usual[:, None]).reshape(len(values), -1)[:, -length:]
    changes = np.abs(genuine[:, season:] - genuine[:, :-season])
    deviation = np.nan_to_num(_mean(np.abs(values - _mean(values))))
    typical = _first(_mean(changes), deviation)
    unit = 0.6 * _first(_mean(changes[:, -4 * span :]), typical) + 0.4 * typical + 0.02 * deviation
    unit *= unit > 1e-13 * np.abs(newest)
    per_unit = 1 / np.where(unit > 0, unit, np.inf)

    def at_slot(by_slot: np.ndarray) -> np.ndarray:
        return np.take_along_axis(by_slot, (steps - 1) % season, axis=1)

    base, recent = at_slot(usual), [_mean(genuine[:, -times * span :]) for times in (1, 2, 8, 26)]
    long_profile = mean_observed(cycles[:, -16:]) - _mean(values[:, -16 * season :])
    linear = [
        *(at_slot(cycles[:, -back]) - base for back in range(1, min(3, cycles.shape[1]) + 1)),
        at_slot(_median(cycles[:, -7:])) - base,
        at_slot(long_profile) + level - base,
        at_slot(np.roll(usual, 1, axis=1) + np.roll(usual, -1, axis=1)) / 2 - base,
        level - base,
        -base,
        *(each - level for each in (*recent, _mean(genuine))),
        *(anomaly[:, -back, None] for back in (1, 2)),
        _mean(anomaly[:, -4:]),
        *(
            each
            for lag in seasons
            if lag < length and lag > min(season, 30)
            for each in _a_lag_ago(values, steps, lag, span)
        ),
    ]
    linear = [(each * per_unit).clip(-LIMIT, LIMIT) for each in linear]
    of_known, other = _covariates(windows, np.where(windows.genuine, anomaly, np.nan) * per_unit, season, span)
    is_zero = np.where(np.isnan(values), np.nan, windows.context == 0)
    nonzero = np.isfinite(values) & (windows.context != 0)
    other += [
        steps,
        ((base + newest) * per_unit).clip(-LIMIT, LIMIT),
        ((level + newest) * per_unit).clip(-LIMIT, LIMIT),
        (
            np.where(nonzero, np.abs(windows.context), np.inf).min(axis=1, keepdims=True).clip(max=1e300)
            / np.where(unit > 0, unit, np.inf)
        ).clip(max=LIMIT),
        deviation * per_unit,
        _mean(changes[:, -span:]) * per_unit,
        at_slot(mean_observed(np.abs(np.diff(cycles[:, -9:], axis=1)))) * per_unit,
        _mean(is_zero),
        _mean(is_zero[:, -2 * span :]),
        nonzero[:, ::-1].argmax(axis=1)[:, None],
        np.isfinite(genuine[:, -span:]).mean(axis=1, keepdims=True),
        *np.moveaxis(windows.unscaled, -1, 0),
    ]
    columns = [*linear, *of_known, *other]
    features = np.empty((len(columns), *steps.shape), np.float32)
    for place, column in enumerate(columns):
        features[place] = column
    return Rows(features.reshape(len(columns), -1).T, len(linear) + len(of_known), base + newest, unit)


def _a_lag_ago(values: np.ndarray, steps: np.ndarray, lag: int, span: int) -> list[np.ndarray]:
    """How the step and those around it stood against the origin, a long season earlier."""
    padded = np.pad(values, ((0, 0), (lag + 4 * span, 0)), constant_values=np.nan)
    end = padded.shape[1] - lag
    place = end + (steps - 1) % lag
    around = np.stack([np.take_along_axis(padded, (place + by).clip(max=end + lag - 1), 1) for by in (0, -1, 1)], 1)
    then = _mean(padded[:, end - span : end])
    now = _mean(values[:, -span:])
    return [around[:, 0] - then, mean_observed(around) - then, now - then + 0 * steps]


def _covariates(
    windows: TreeWindows, anomaly: np.ndarray, season: int, span: int
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The features that suit a linear model, and the others."""
    length, steps, reach = anomaly.shape[1], windows.steps, min(anomaly.shape[1], max(16 * span, 96))
    place, last_cycle = length - 1 + steps, length - season + (steps - 1) % season
    linear, other = [], []
    for column, is_state in zip(np.moveaxis(windows.known, -1, 0), windows.is_state, strict=True):
        now, before, after = (
            np.take_along_axis(column, (place + by).clip(max=column.shape[1] - 1), 1) for by in (0, -1, 1)
        )
        after = np.where(place + 1 < column.shape[1], after, np.nan)
        past, then = column[:, length - reach : length], np.take_along_axis(column, last_cycle, 1)
        if is_state:
            same = (past[:, None] == now[..., None]) & np.isfinite(anomaly[:, None, -reach:])
            total = same.astype(np.float32) @ np.nan_to_num(anomaly[:, -reach:, None]).clip(-LIMIT, LIMIT).astype(
                np.float32
            )
            linear.append(total[..., 0] / (same.sum(axis=-1) + 1))  # what the context shows under the same state
            other += [now, before, after, then]
            continue
        centre = _mean(past[:, -4 * span :])
        spread = _mean(np.abs(past - _mean(past))) + 1e-3
        moves, answers = (each[:, season:] - each[:, :-season] for each in (past, anomaly[:, -reach:]))
        slope = np.nansum(moves * answers, 1, keepdims=True) / (np.nansum(moves**2, 1, keepdims=True) + spread**2)
        usual = mean_observed(
            np.stack([np.take_along_axis(column, (last_cycle - back * season).clip(0), 1) for back in range(4)], 1)
        )
        linear += [((now - each) / spread).clip(-8, 8) for each in (centre, then, usual, column[:, length - 1, None])]
        linear += [
            (slope * (now - usual)).clip(-LIMIT, LIMIT),
            ((_mean(column[:, length:]) - centre) / spread).clip(-8, 8),
        ]
        other += [now, (after - before) / spread]
    for column in np.moveaxis(windows.beside, -1, 0):
        centre = _mean(column)
        spread = _mean(np.abs(column - centre)) + 1e-300
        last = fill_forward(column)[:, -1:]
        other += [((last - each) / spread).clip(-8, 8) for each in (centre, _mean(column[:, -4:-1]))]
    return linear, other


def _mean(values: np.ndarray) -> np.ndarray:
    return mean_observed(values)[:, None]


def _median(cycles: np.ndarray) -> np.ndarray:
    ordered, count = np.sort(cycles, axis=1), np.isfinite(cycles).sum(axis=1, keepdims=True)
    return np.take_along_axis(ordered, np.concatenate([(count - 1) // 2, count // 2], axis=1), axis=1).mean(axis=1)


def _first(*choices: np.ndarray) -> np.ndarray:
    """The first that is not NaN, value by value."""
    found = choices[0]
    for choice in choices[1:]:
        found = np.where(np.isnan(found), choice, found)
    return found
