"""Training all the networks within a time, with no knowledge of Ray.

Each network first learns from the rows before the held-out stretch, which also stops it early; the backtest scores
those weights. It then goes on learning with the newest rows included, and those weights are published.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count, islice

import numpy as np
import torch
from torch import nn

from nightcast.models.training import Recipe, Round, fit, mean_over_workers
from nightcast.models.wrapper import Windows, quantile_loss
from nightcast.pipelines.forecasting.member import Member, Weights
from nightcast.pipelines.forecasting.network import build, cutter_for, sparing_threads, trains_in_bfloat16, weights_of
from nightcast.pipelines.forecasting.schema import Schema
from nightcast.pipelines.forecasting.windows import mirror, random_windows
from nightcast.pipelines.metrics import error_scale
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.training.defaults import Course
from nightcast.pipelines.training.results import Result

REFRESH = 0.25  # share of the time, and of a network's steps, spent with the newest rows included
VALIDATION_WINDOWS = 1500  # counting each target
LEAST_SECONDS = 0.5


@dataclass(frozen=True)
class Trainer:
    """One worker's view of the data."""

    shards: Sequence[Callable[[], Panel]]  # loaded one at a time, so they need not fit in memory together
    sample: Panel
    schema: Schema
    offsets: list[int]  # of the backtest origins
    seed: int = 0
    rank: int = 0
    device: torch.device = torch.device("cpu")  # noqa: RUF009

    def fit_all(
        self, courses: Sequence[Course], seconds: float, results: dict[str, Result], save: Callable[[], None]
    ) -> None:
        """Fill `results`, going on from what it holds. `save` is called whenever it has changed."""
        deadline = time.monotonic() + seconds
        for course in courses:
            results.setdefault(course.member.name, Result())

        def run(phase: Callable[..., None], shares: dict[str, float], reserve: float) -> None:
            # The smallest first: what a network leaves unused goes to those that can use it.
            for course in sorted(courses, key=lambda course: shares.get(course.member.name, 0)):
                if (name := course.member.name) not in shares:
                    continue
                began, result = time.monotonic(), results[name]
                left = mean_over_workers(deadline - reserve - began, self.device)
                allowed = max(left / sum(shares.values()) * shares.pop(name), LEAST_SECONDS)
                try:
                    phase(course, allowed, result, partial(_keep_unfinished, result, save))
                except Exception as error:  # one network's fault must not stop the others
                    if _lost_a_worker(error):
                        raise
                    result.error = f"{type(error).__name__}: {error}"
                result.seconds += time.monotonic() - began
                result.unfinished = {}
                save()

        share = {course.member.name: course.share for course in courses}
        waiting = {name: share[name] for name, result in results.items() if not (result.held_out or result.error)}
        run(self._learn, waiting, REFRESH * seconds)
        losses = {name: result.best_loss + 1e-9 for name, result in results.items() if not result.error}
        # A network 10% behind the best will get little weight, and so gets a seventh of its share.
        promise = {name: np.exp(20 * (1 - loss / min(losses.values()))) + 0.05 for name, loss in losses.items()}
        run(self._refresh, {name: share[name] * promise[name] for name in losses if not results[name].final}, 0)

    def learn(
        self, course: Course, seconds: float, on_round: Callable[[Round, nn.Module], None] | None = None
    ) -> tuple[Weights, list[Round]]:
        """Train on the rows before the held-out stretch, validating on that stretch."""
        batches = self.batches(course, hidden=self.offsets[0], recency=1.5)
        recipe = Recipe(
            course.steps, course.learning_rate, seconds, rounds=course.rounds, patience=2 + course.rounds // 6
        )
        return self._fit(course.member, batches, self.validation(course.member), recipe, on_round)

    def batches(self, course: Course, hidden: int, recency: float) -> Iterator[Windows]:
        random = np.random.default_rng([self.seed, self.rank, hidden])
        for turn in count(int(random.integers(len(self.shards)))):
            panel = self.shards[turn % len(self.shards)]().rewind(hidden, len(self.schema.past))
            windows = random_windows(cutter_for(course.member, panel, self.schema), course.batch_size, recency, random)
            if course.mirrored > 0.01:
                windows = (mirror(batch, course.mirrored, random) for batch in windows)
            yield from islice(windows, None if len(self.shards) == 1 else steps_per_shard(panel, course))

    def validation(self, member: Member) -> list[Windows]:
        """The same windows for every member and worker, so that their losses compare."""
        sample, channels = self.sample, len(self.schema.targets)
        scale = error_scale(sample.rewind(self.offsets[0], 0), self.schema.season)
        chosen = np.random.default_rng(0).permutation(len(sample) * len(self.offsets))
        series, which = np.divmod(chosen[: max(VALIDATION_WINDOWS // channels, 16)], len(self.offsets))
        origins = sample.origin[series] - np.array(self.offsets)[which]
        cutter, size = cutter_for(member, sample, self.schema, origins.min()), max(256 // channels, 4)
        return [
            cutter.labelled(series[i : i + size], origins[i : i + size], scale) for i in range(0, len(series), size)
        ]

    def _learn(self, course: Course, seconds: float, result: Result, on_round: Callable[..., None]) -> None:
        member = replace(course.member, weights=result.unfinished or course.member.weights)
        result.held_out, rounds = self.learn(replace(course, member=member), seconds, on_round)
        result.curve = [(round_.step, round_.training_loss, round_.validation_loss or 0.0) for round_ in rounds]

    def _refresh(self, course: Course, seconds: float, result: Result, on_round: Callable[..., None]) -> None:
        member = replace(course.member, weights=result.unfinished or result.held_out)
        steps = max(20, round(2 * REFRESH * result.best_step))
        recipe = Recipe(steps, course.learning_rate / 2, seconds, rounds=4)
        result.final, _ = self._fit(member, self.batches(course, hidden=0, recency=2), [], recipe, on_round)

    def _fit(
        self,
        member: Member,
        batches: Iterator[Windows],
        validation: list[Windows],
        recipe: Recipe,
        on_round: Callable[[Round, nn.Module], None] | None,
    ) -> tuple[Weights, list[Round]]:
        torch.manual_seed(self.seed + self.rank)
        model = build(member, self.schema).to(self.device)
        recipe = replace(recipe, bfloat16=trains_in_bfloat16(model))
        with sparing_threads():
            rounds = fit(
                model, partial(quantile_loss, levels=model.quantiles.levels), batches, validation, recipe, on_round
            )
        return weights_of(model), rounds


def steps_per_shard(shard: Panel, course: Course) -> int:
    """Enough that loading the next costs little; but a shard of few series is soon left, lest they be all it learns."""
    return max(200, 64 * len(shard) // course.batch_size)


def _keep_unfinished(result: Result, save: Callable[[], None], round_: Round, model: nn.Module) -> None:
    result.unfinished = weights_of(model)
    save()


def _lost_a_worker(error: Exception) -> bool:
    """Such an error is Ray Train's to mend, and no fault of the network that was being trained."""
    said = str(error).lower()
    return isinstance(error, torch.distributed.DistError) or any(
        word in said for word in ("gloo", "nccl", "connection")
    )
