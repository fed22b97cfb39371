"""Training one network on one worker's windows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from torch import nn

from ....models.networks.wrapper import Windows, quantile_loss
from ....models.training import Recipe, Round, fit
from ...core.config import Range
from ...core.panel import Panel
from ...training.results import Curve, OnRound, Result, Weights
from ...training.worker import sparing_threads
from .drawing import validation_windows
from .member import Learner, Member, TrainingData
from .network_module import build, cutter_for, trains_in_bfloat16, weights_of
from .network_settings import network_class
from .windows import mirror, random_windows

REFRESH_STEPS = 0.5  # with the newest rows included, as a share of those before


@dataclass(frozen=True)
class NetworkLearner(Learner):
    batch_size: int
    mirrored: float  # share of training windows turned upside down, to give a small panel more examples

    def parameters(self) -> dict[str, Any]:
        return {"batch_size": self.batch_size} | super().parameters()

    def search_space(self) -> dict[str, Range | list[Any]]:
        context, defaults = self.member.context_length, self.parameters()
        space: dict[str, Range | list[Any]] = {
            "learning_rate": Range(low=self.learning_rate / 4, high=self.learning_rate * 4, log=True),
            "context_length": sorted({max(8, context // 16 * 8), context, context * 3 // 16 * 8}),
        }
        for key, values in getattr(network_class(self.member.name), "search_space", {}).items():
            space[key] = values if defaults[key] in values else [*values, defaults[key]]
        return space

    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        batches = self.batches(data, recency=1.5)
        recipe = Recipe(self.steps, self.learning_rate, seconds, rounds=self.rounds, patience=2 + self.rounds // 6)
        return _fit(self.member, data, batches, _validation(self.member, data), recipe, on_round)

    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        member = replace(self.member, weights=learnt.unfinished or learnt.held_out)
        recipe = Recipe(max(20, round(REFRESH_STEPS * learnt.best_step)), self.learning_rate / 2, seconds, rounds=4)
        return _fit(member, data, self.batches(data, recency=2), [], recipe, on_round)[0]

    def batches(self, data: TrainingData, recency: float) -> Iterator[Windows]:
        shards, random = data.shards, np.random.default_rng(data.seed)
        for turn in count(int(random.integers(len(shards)))):
            panel = shards[turn % len(shards)]()
            windows = random_windows(cutter_for(self.member, panel, data.schema), self.batch_size, recency, random)
            if self.mirrored > 0.01:
                windows = (mirror(batch, self.mirrored, random) for batch in windows)
            yield from islice(windows, None if len(shards) == 1 else self.steps_per_shard(panel))

    def steps_per_shard(self, shard: Panel) -> int:
        """Enough that loading the next costs little. A shard of few series is soon left, or they would dominate."""
        return max(200, 64 * len(shard) // self.batch_size)


def _validation(member: Member, data: TrainingData) -> list[Windows]:
    series, origins, scale = validation_windows(data)
    cutter = cutter_for(member, data.sample(), data.schema, origins.min())
    size = max(256 // len(data.schema.targets), 4)
    return [cutter.labelled(series[i : i + size], origins[i : i + size], scale) for i in range(0, len(series), size)]


def _fit(
    member: Member,
    data: TrainingData,
    batches: Iterator[Windows],
    validation: list[Windows],
    recipe: Recipe,
    on_round: OnRound | None,
) -> tuple[Weights, Curve]:
    torch.manual_seed(data.seed)
    model = build(member, data.schema).to(data.device)
    curve: Curve = []

    def note(round_: Round, current: nn.Module) -> None:
        curve.append((round_.step, round_.training_loss, round_.validation_loss or 0.0))
        if on_round:
            on_round(curve, partial(weights_of, current))

    with sparing_threads():
        loss = partial(quantile_loss, levels=model.quantiles.levels)
        fit(model, loss, batches, validation, replace(recipe, bfloat16=trains_in_bfloat16(model)), note)
    return weights_of(model), curve
