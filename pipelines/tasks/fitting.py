"""Training a task's TimesNet on one worker: what it learns from, and what it is then refreshed with."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
import torch

from ...models.training import Batch, Recipe
from ..core.panel import Panel
from ..training.fitting import Course, Trainer, fit_module
from ..training.results import Curve, OnRound, Result, Results, Weights
from ..training.worker import Worker
from .config import NETWORK
from .model import TaskModel, TrainingData
from .reading import cut_series

ROUNDS = 8  # of validation
PATIENCE = 4
REFRESH_STEPS = 0.25  # with the held-out data included, as a share of those before
LEAST_REFRESH_STEPS = 20
REFRESH_ROUNDS = 3
VALIDATION_WINDOWS = 384
VALIDATION_BATCHES = 2  # few, since a batch takes one pass for each period that its windows have
SHARD_STEPS = 200  # taken on one shard before the next is loaded


def fit_network(
    model: TaskModel,
    training: TrainingData,
    seed: int,
    worker: Worker,
    resumed: Results,
    seconds: float,
    save: Callable[[Results], None],
) -> Results:
    """Goes on from `resumed`. `save` is offered the progress after each round."""

    def learn_from(learnt: Result, seconds: float, on_round: OnRound) -> tuple[Weights, Curve]:
        return learn(replace(model, network=learnt.unfinished), training, seed, worker, seconds, on_round)

    def refresh(learnt: Result, seconds: float, on_round: OnRound) -> Weights:
        steps = max(LEAST_REFRESH_STEPS, round(REFRESH_STEPS * learnt.steps))
        recipe = Recipe(steps, model.settings["learning_rate"] / 3, seconds, rounds=REFRESH_ROUNDS)
        start = replace(model, network=learnt.unfinished or learnt.held_out)
        batches = _batches(model, training.sample, seed + 1, worker, lambda panel: panel)
        weights, _ = _fit(start, worker, batches, [], recipe, on_round)
        return weights

    trainer = Trainer(worker, resumed, seconds, save)
    trainer.learn_then_refresh({NETWORK: Course(NETWORK, 1.0, learn_from, refresh)})
    return trainer.results


def trained(results: Results) -> Result:
    """The network's result, or its error."""
    if results[NETWORK].error:
        raise RuntimeError(f"{NETWORK} could not be trained. {results[NETWORK].error}")
    return results[NETWORK]


def learn(
    model: TaskModel, training: TrainingData, seed: int, worker: Worker, seconds: float, on_round: OnRound | None
) -> tuple[Weights, Curve]:
    torch.manual_seed(seed + worker.rank)
    sample = training.sample
    in_bulk = replace(model, settings=model.settings | {"batch_size": VALIDATION_WINDOWS // VALIDATION_BATCHES})
    held_out = in_bulk.examples(cut_series(sample, training.split(sample), sample.lengths), np.random.default_rng(0))
    validation = [tuple(map(torch.from_numpy, batch)) for batch in islice(held_out, VALIDATION_BATCHES)]
    batches = _batches(model, sample, seed, worker, lambda panel: cut_series(panel, 0, training.split(panel)))
    recipe = Recipe(model.settings["steps"], model.settings["learning_rate"], seconds, rounds=ROUNDS, patience=PATIENCE)
    return _fit(model, worker, batches, validation, recipe, on_round)


def trial(
    model: TaskModel,
    training: TrainingData,
    seed: int,
    worker: Worker,
    _: str,
    settings: dict[str, Any],
    seconds: float,
    on_round: OnRound | None,
) -> Curve:
    """One trial of a search. With its first three arguments given, it is the `Trial` that `tune` takes."""
    return learn(replace(model, settings=model.settings | settings), training, seed, worker, seconds, on_round)[1]


def _batches(
    model: TaskModel, sample: Panel, seed: int, worker: Worker, visible: Callable[[Panel], Panel]
) -> Iterator[Batch]:
    """Workers move in step, so one whose shard has nothing to teach learns from the sample instead."""
    random = np.random.default_rng([seed, worker.rank])
    shards = worker.shards
    for turn in count(int(random.integers(len(shards)))):
        examples = model.examples(visible(shards[turn % len(shards)]()), random)
        if next(examples, None) is None:
            examples = model.examples(visible(sample), random)
            next(examples)
        for batch in islice(examples, SHARD_STEPS if len(shards) > 1 else None):
            yield tuple(map(torch.from_numpy, batch))


def _fit(
    model: TaskModel,
    worker: Worker,
    batches: Iterator[Batch],
    validation: list[Batch],
    recipe: Recipe,
    on_round: OnRound | None,
) -> tuple[Weights, Curve]:
    module = model.build().to(worker.device)
    recipe = replace(recipe, bfloat16=module.mixed_precision)
    return fit_module(module, module.loss, batches, validation, recipe, on_round)
