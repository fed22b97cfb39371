"""Learn, then refresh: how any task's models are trained on one worker, with no knowledge of Ray.

Each model first learns without the held-out rows, which also stop it early; those weights are judged. It then goes on
learning with the held-out rows included, and those weights are published.

A model may follow another, and start from what that one has learnt. Each follower first gets a short trial, and the
time that is then left goes to those that are gaining on their leader.
"""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import nn

from ...models.training import Batch, Loss, Recipe, Round, fit
from ...models.workers import WorkerFailed, mean_over_workers, together
from . import budget
from .results import Curve, OnRound, Result, Results, Weights
from .worker import Worker, sparing_threads


@dataclass(frozen=True)
class Course:
    """One model's training. Both functions are given the seconds that they may take."""

    model: str
    share: float  # of the time, against the other courses'
    learn: Callable[[Result, float, OnRound], tuple[Weights, Curve]]  # going on from what the result holds
    refresh: Callable[[Result, float, OnRound], Weights]
    follows: str | None = None  # the key of its leader. A follower with no share is given no seconds, and only follows


class Trainer:
    """Gives models their turns until a deadline. It goes on from `resumed`, and offers its progress to `save`."""

    def __init__(self, worker: Worker, resumed: Results, seconds: float, save: Callable[[Results], None]) -> None:
        self.results = dict(resumed)
        self._board = worker.board
        self._deadline = time.monotonic() + seconds
        self._save = save

    def time_left(self) -> float:
        """The same on every worker."""
        return mean_over_workers(self._deadline - time.monotonic())

    def learn_then_refresh(self, courses: dict[str, Course]) -> None:
        """Each course's result goes into `results` under its key. One that fails has an error, and the others go on."""
        for key in courses:
            self.results.setdefault(key, Result())
        reserve = budget.REFRESH * self.time_left()
        self._learn({key: each for key, each in courses.items() if not self.results[key].held_out}, reserve)

        losses = {key: self._loss(key) for key in courses}
        unfinished = {}
        for key, course in courses.items():
            share = budget.refresh_share(course.share, loss=losses[key], best_loss=min(losses.values()))
            if course.follows and self._gain(key, course) <= 0:
                share = 0
            if not self.results[key].final:
                unfinished[key] = replace(course, share=share)
        self._take_turns(unfinished, reserve=0, final=True)

    def _gain(self, key: str, course: Course) -> float:
        return self.results[key].gain_on(self.results[course.follows]) if course.follows else 0

    def _loss(self, key: str) -> float:
        result = self.results[key]
        return math.inf if result.error else mean_over_workers(result.best_loss)

    def _learn(self, courses: dict[str, Course], reserve: float) -> None:
        leaders = {key: course for key, course in courses.items() if not course.follows}
        followers = {key: course for key, course in courses.items() if course.follows}
        theirs = budget.part_of(self.time_left() - reserve, _total_share(followers), _total_share(leaders))
        self._take_turns(leaders, reserve=reserve + theirs, final=False)
        after_trials = (1 - budget.TRIALS) * max(self.time_left() - reserve, 0)
        self._take_turns(followers, reserve=reserve + after_trials, final=False)
        gains = {key: self._gain(key, course) for key, course in followers.items()}
        gaining = {key: replace(followers[key], share=gains[key]) for key in budget.gaining(gains)}
        self._take_turns(gaining, reserve=reserve, final=False)

    def _take_turns(self, courses: dict[str, Course], *, reserve: float, final: bool) -> None:
        # Leaders before followers, and the smallest first: what a model leaves unused goes to those that can use it.
        working = [key for key in courses if not self.results[key].error]
        order = sorted(working, key=lambda key: (bool(courses[key].follows), courses[key].share))
        for place, key in enumerate(order):
            waiting = [courses[later].share for later in order[place + 1 :]]
            seconds = budget.turn_seconds(self.time_left() - reserve, courses[key].share, waiting)
            began = time.monotonic()
            result = self._take_turn(key, courses[key], seconds, final=final)
            spent = result.seconds + time.monotonic() - began
            self.results[key] = replace(result, seconds=spent, unfinished={})
            self._save(self.results)

    def _take_turn(self, key: str, course: Course, seconds: float, *, final: bool) -> Result:
        before = self.results[key]

        def on_round(curve: Curve, weights: Callable[[], Weights]) -> None:
            self._board.note(curve)
            self._save(self.results | {key: replace(before, unfinished=weights())})

        try:
            with self._board.training(course.model, seconds, final=final), together():
                if final:
                    return replace(before, final=course.refresh(before, seconds, on_round))
                weights, curve = course.learn(before, seconds, on_round)
                later = [(before.steps + step, training, validation) for step, training, validation in curve]
                return replace(before, held_out=weights, curve=[*before.curve, *later])
        except torch.distributed.DistError:  # a lost worker, which is Ray Train's to mend
            raise
        except WorkerFailed as error:
            return replace(before, error=str(error))
        except Exception as error:
            return replace(before, error=f"{type(error).__name__}: {error}")


def _total_share(courses: dict[str, Course]) -> float:
    return sum(course.share for course in courses.values())


def fit_module(
    module: nn.Module,
    loss: Loss,
    batches: Iterator[Batch],
    validation: list[Batch],
    recipe: Recipe,
    on_round: OnRound | None,
) -> tuple[Weights, Curve]:
    """Train a network. Returns its best weights, and its losses by round."""
    curve: Curve = []

    def note(round_: Round, current: nn.Module) -> None:
        judged_by = round_.training_loss if round_.validation_loss is None else round_.validation_loss
        curve.append((round_.step, round_.training_loss, judged_by))
        if on_round:
            on_round(curve, partial(weights_of, current))

    with sparing_threads():
        fit(module, loss, batches, validation, recipe, note)
    return weights_of(module), curve


def weights_of(module: nn.Module) -> Weights:
    return {name: tensor.cpu().numpy().copy() for name, tensor in module.state_dict().items()}


def load_weights(module: nn.Module, weights: Weights) -> None:
    """With no weights, the module keeps its random ones."""
    if weights:
        module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
