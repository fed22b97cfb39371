"""Quantiles and a mean from gradient-boosted trees (LightGBM; Ke et al., 2017).

A robust linear model makes a first guess, and one set of trees corrects it. A second, small set predicts the size of
the error. The errors' shape is read off rows that the first set never saw, separately for forecasts near zero and far
from it, which gives any number of quantiles for the price of two models. Where many values are zero, the mean lies in
the tail, and a third set with a Poisson loss predicts it.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import lightgbm
import numpy as np

from .features import LIMIT, Examples, Rows

Weights = dict[str, np.ndarray]  # those named *.txt are LightGBM's text, as bytes

SHAPES = 16  # groups of rows, each with its own shape of errors
SHAPE_ROWS = 400  # at least, in each
SPARSE = 0.1  # share of zeros from which the mean has trees of its own
PATIENCE = 40  # rounds without a better validation loss
COMMON = {"verbosity": -1, "deterministic": True, "force_col_wise": True, "max_bin": 127, "min_data_in_bin": 10}


@dataclass(frozen=True)
class Effort:
    rounds: int
    learning_rate: float
    deadline: float  # by time.monotonic
    threads: int
    seed: int


class BoostedTrees:
    def __init__(self, weights: Weights, threads: int = 1) -> None:
        self.weights, self.threads = weights, threads
        self.trees = {
            name.removesuffix(".txt"): lightgbm.Booster(model_str=text.tobytes().decode())
            for name, text in weights.items()
            if name.endswith(".txt")
        }

    def predict(self, rows: Rows, steps: np.ndarray) -> np.ndarray:
        """B×K×(Q+1) in the target's own units, with the mean last."""
        unit = np.broadcast_to(rows.unit, steps.shape).ravel()
        zero = -rows.base.ravel() / np.where(unit > 0, unit, 1)
        values = self.in_units(rows.features, rows.linear, steps.ravel(), zero)
        values = np.where(values == zero[:, None], 0, rows.base.reshape(-1, 1) + unit[:, None] * values)
        return np.where(unit[:, None] > 0, values, rows.base.reshape(-1, 1)).reshape(*steps.shape, -1)

    def in_units(self, features: np.ndarray, linear: int, step: np.ndarray, zero: np.ndarray) -> np.ndarray:
        guess, inputs = _first_guess(features, linear, step, self.weights["linear"])
        centre = guess + self.trees["centre"].predict(inputs, num_threads=self.threads)
        spread = _spread(self.trees["spread"], inputs, centre - zero, self.threads)
        shape = np.searchsorted(self.weights["edges"], (centre - zero) / spread)
        values = centre[:, None] + spread[:, None] * self.weights["errors"][shape]
        if "rate" in self.trees:
            factor = self.trees["rate"].predict(inputs, num_threads=self.threads)
            values[:, -1] = zero + _rough_rate(guess, zero) * factor
        return np.where(self.weights["is_zero"][shape], zero[:, None], values)


def fit_trees(
    examples: Examples,
    unseen: Examples,
    validation: Examples,
    levels: Sequence[float],
    effort: Effort,
    settings: dict[str, Any],
) -> tuple[Weights, int, float]:
    """`unseen` rows show the errors, and `validation` rows end the boosting. Also returns the rounds and mean error."""
    linear = _fit_linear(examples)
    sparse = (examples.value == examples.zero).mean() > SPARSE and (examples.value < examples.zero).mean() < 0.01
    rates = {}
    if sparse:
        hurried = replace(effort, deadline=(time.monotonic() + effort.deadline) / 2)
        rates["rate.txt"] = _text(
            _boost("rate", Examples.join([examples, unseen]), validation, linear, hurried, settings)
        )
    centre = _boost("centre", examples, validation, linear, effort, settings)
    guess, inputs = _first_guess(unseen.features, unseen.linear, unseen.step, linear)
    predicted = guess + centre.predict(inputs, num_threads=effort.threads)
    error, height = unseen.value - predicted, predicted - unseen.zero
    parameters = {"objective": "poisson", "num_leaves": 15, "learning_rate": 0.15, "feature_fraction": 0.5}
    parameters |= {"min_data_in_leaf": max(40, len(error) // 200), "num_threads": effort.threads, "seed": effort.seed}
    table = lightgbm.Dataset(_with(inputs, height.clip(-LIMIT, LIMIT)), np.abs(error).clip(1e-6, 10))
    spread = lightgbm.train(COMMON | parameters, table, min(50, effort.rounds))
    size = _spread(spread, inputs, height, effort.threads)
    weights = {"linear": linear, "centre.txt": _text(centre), "spread.txt": _text(spread), **rates}
    weights |= _shapes(error / size, height / size, unseen.value == unseen.zero, size * unseen.weight, levels)
    return weights, centre.best_iteration or centre.current_iteration(), float(np.abs(error).mean())


def continue_trees(weights: Weights, examples: Examples, effort: Effort, settings: dict[str, Any]) -> Weights:
    """The same trees, boosted for more rounds on other rows."""
    trees = BoostedTrees(weights).trees
    if "rate" in trees:
        hurried = replace(effort, rounds=max(1, effort.rounds // 2), deadline=(time.monotonic() + effort.deadline) / 2)
        rate = _boost("rate", examples, None, weights["linear"], hurried, settings, trees["rate"])
        weights = weights | {"rate.txt": _text(rate)}
    centre = _boost("centre", examples, None, weights["linear"], effort, settings, trees["centre"])
    return weights | {"centre.txt": _text(centre)}


def _boost(
    kind: str,
    examples: Examples,
    validation: Examples | None,
    linear: np.ndarray,
    effort: Effort,
    settings: dict[str, Any],
    begun: lightgbm.Booster | None = None,
) -> lightgbm.Booster:
    def table(each: Examples) -> lightgbm.Dataset:
        guess, inputs = _first_guess(each.features, each.linear, each.step, linear)
        label, weight = each.value - guess, each.weight
        if kind == "rate":
            rough = _rough_rate(guess, each.zero)
            label, weight = np.maximum(each.value - each.zero, 0) / rough, weight * rough
        return lightgbm.Dataset(inputs, label, weight=weight / weight.mean(), free_raw_data=False)

    def on_time(state: Any) -> None:
        if time.monotonic() > effort.deadline:
            raise lightgbm.callback.EarlyStopException(state.iteration, state.evaluation_result_list or [])

    parameters = {
        "objective": "poisson" if kind == "rate" else "huber",
        "extra_trees": True,  # random thresholds: many rows share few dates, which exact ones would learn by heart
        "alpha": 1.0,
        "num_leaves": settings["leaves"],
        "min_data_in_leaf": settings["least_leaf"],
        "feature_fraction": settings["feature_share"],
        "lambda_l2": 10.0,
        "learning_rate": effort.learning_rate,
        "num_threads": effort.threads,
        "seed": effort.seed,
    }
    watched = [table(validation)] if validation and len(validation.value) else []
    stops = [lightgbm.early_stopping(PATIENCE, verbose=False)] * len(watched)
    return lightgbm.train(
        COMMON | parameters, table(examples), effort.rounds, watched, init_model=begun, callbacks=[*stops, on_time]
    )


def _design(features: np.ndarray, linear: int, step: np.ndarray) -> np.ndarray:
    """The linear model's inputs, each also divided by √step so that its weight may fade or grow with the step."""
    values = _with(np.nan_to_num(features[:, :linear]), np.ones(len(step)))
    return np.concatenate([values, values * (step[:, None] ** -0.5).astype(np.float32)], axis=1)


def _fit_linear(examples: Examples) -> np.ndarray:
    """Ridge regression with Huber's weights."""
    examples = examples.where(np.arange(min(len(examples.value), 60_000)))
    design, weight = _design(examples.features, examples.linear, examples.step).astype(float), examples.weight
    error = examples.value
    for _ in range(4):
        weighted = design * (weight / weight.mean() / np.maximum(np.abs(error), 1))[:, None]
        ridge = (20 + 1e-3 * len(error)) * np.eye(design.shape[1])
        linear = np.linalg.solve(weighted.T @ design + ridge, weighted.T @ examples.value)
        error = examples.value - design @ linear
    return linear


def _first_guess(features: np.ndarray, count: int, step: np.ndarray, linear: np.ndarray) -> tuple[np.ndarray, ...]:
    """The linear model's guess, and the features with that guess among them."""
    guess = _design(features, count, step) @ linear
    return guess, _with(features, guess)


def _rough_rate(guess: np.ndarray, zero: np.ndarray) -> np.ndarray:
    """Always above zero. The trees for the mean predict a factor on it."""
    return np.clip((guess - zero) / 2 - zero / 2, 0, None) + 0.3


def _spread(model: lightgbm.Booster, inputs: np.ndarray, height: np.ndarray, threads: int) -> np.ndarray:
    return np.maximum(model.predict(_with(inputs, height.clip(-LIMIT, LIMIT)), num_threads=threads), 1e-4)


def _shapes(
    errors: np.ndarray, heights: np.ndarray, is_zero: np.ndarray, weight: np.ndarray, levels: Sequence[float]
) -> Weights:
    """By height above zero: the errors' quantiles and mean, and which quantiles are zero because so many values are."""
    count = int(np.clip(len(errors) // SHAPE_ROWS, 1, SHAPES)) if is_zero.mean() > 0.01 else 1
    edges = np.unique(np.quantile(heights, np.arange(1, count) / count))
    groups = [np.searchsorted(edges, heights) == group for group in range(len(edges) + 1)]
    groups = [group if group.any() else ~group for group in groups]
    table = [[*np.quantile(errors[each], levels), np.average(errors[each], weights=weight[each])] for each in groups]
    never_below = (errors + heights >= -1e-6).mean() > 0.99
    zeros = [[*(np.array(levels) < is_zero[each].mean() * never_below), False] for each in groups]
    return {"edges": edges, "errors": np.array(table), "is_zero": np.array(zeros)}


def _with(features: np.ndarray, column: np.ndarray) -> np.ndarray:
    return np.concatenate([features, column[:, None]], axis=1, dtype=np.float32)


def _text(model: lightgbm.Booster) -> np.ndarray:
    return np.frombuffer(model.model_to_string().encode(), np.uint8)
