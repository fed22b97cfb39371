"""Training a task's TimesNet on one worker, with no knowledge of Ray.

It first learns without the held-out data, which stops it early and judges it. It then goes on with that data included.
"""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import nn

from ...models.training import Batch, Recipe, Round, fit
from ...models.workers import mean_over_workers
from ..core.panel import Panel
from ..training.fitting import weights_of
from ..training.results import Curve, OnRound, Result, Weights
from ..training.worker import Worker, sparing_threads
from .config import NETWORK
from .model import TaskModel, TrainingData
from .reading import cut_series

ROUNDS = 8  # of validation
REFRESH = 0.25  # share of the time, and of the steps, spent with the held-out data included
VALIDATION_WINDOWS = 384
VALIDATION_BATCHES = 2  # few, since a batch takes one pass for each period that its windows have
SHARD_STEPS = 200  # taken on one shard before the next is loaded

Results = dict[str, Result]


def fit_network(
    model: TaskModel,
    training: TrainingData,
    seed: int,
    worker: Worker,
    resumed: Results,
    seconds: float,
    save: Callable[..., None],
) -> Results:
    """Goes on from `resumed`. `save` is offered the progress after each round."""
    result, began = resumed[NETWORK], time.monotonic()

    def keep(curve: Curve, weights: Callable[[], Weights]) -> None:
        worker.board.note(curve)
        save({NETWORK: replace(result, unfinished=weights())})

    if not result.held_out:
        start = replace(model, network=result.unfinished)
        with worker.board.training(NETWORK, allowed := (1 - REFRESH) * seconds, final=False):
            weights, curve = learn(start, training, seed, worker, allowed, keep)
        result = Result(held_out=weights, curve=curve)
    left = max(mean_over_workers(seconds - (time.monotonic() - began)), 0.5)
    steps = max(20, round(REFRESH * result.curve[-1][0]))
    recipe = Recipe(steps, model.settings["learning_rate"] / 3, left, rounds=3)
    start = replace(model, network=result.unfinished or result.held_out)
    batches = _batches(model, training.sample, seed + 1, worker, lambda panel: panel)
    with worker.board.training(NETWORK, left, final=True):
        final, _ = _fit(start, worker, batches, [], recipe, keep)
    return {NETWORK: replace(result, final=final, seconds=time.monotonic() - began)}


def learn(
    model: TaskModel, training: TrainingData, seed: int, worker: Worker, seconds: float, on_round: OnRound | None
) -> tuple[Weights, Curve]:
    torch.manual_seed(seed + worker.rank)
    sample, split = training.sample, training.split(training.sample)
    in_bulk = replace(model, settings=model.settings | {"batch_size": VALIDATION_WINDOWS // VALIDATION_BATCHES})
    held_out = in_bulk.examples(cut_series(sample, split, sample.lengths), np.random.default_rng(0))
    validation = [tuple(map(torch.from_numpy, batch)) for batch in islice(held_out, VALIDATION_BATCHES)]
    batches = _batches(model, sample, seed, worker, lambda panel: cut_series(panel, 0, training.split(panel)))
    recipe = Recipe(model.settings["steps"], model.settings["learning_rate"], seconds, rounds=ROUNDS, patience=4)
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
    random, shards = np.random.default_rng([seed, worker.rank]), worker.shards
    for turn in count(int(random.integers(len(shards)))):
        examples = model.examples(visible(shards[turn % len(shards)]()), random)
        if next(examples, None) is None:
            next(examples := model.examples(visible(sample), random))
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
    curve: Curve = []

    def note(round_: Round, current: nn.Module) -> None:
        curve.append((round_.step, round_.training_loss, round_.validation_loss or round_.training_loss))
        if on_round:
            on_round(curve, lambda: weights_of(current))

    with sparing_threads():
        fit(module, module.loss, batches, validation, replace(recipe, bfloat16=module.mixed_precision), note)
    return weights_of(module), curve
