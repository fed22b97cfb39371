"""Training all the learners on one worker, fold after fold, as far as the time allows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from ....models.workers import mean_over_workers
from ...training import budget
from ...training.fitting import Course, Trainer
from ...training.results import Curve, OnRound, Result, Results, Weights
from ...training.worker import Worker
from ..members.learner import Learner, TrainingData
from .setup import Fold, TrainingSetup


def fit_learners(
    setup: TrainingSetup, worker: Worker, resumed: Results, seconds: float, save: Callable[[Results], None]
) -> Results:
    """Train the learners that `resumed` names, going on from what it holds.

    Time left over goes first to the optional learners, and then into more folds.
    """
    trainer = Trainer(worker, resumed, seconds, save)
    learners = [setup.learners[name] for name in resumed if name in setup.learners]
    required = [learner for learner in learners if not learner.optional]
    optional = [learner for learner in learners if learner.optional]
    first, *further = setup.folds

    def train(fold: Fold, learners: list[Learner]) -> None:
        data_for = cache(partial(setup.data_for, worker, fold.number))  # learners that read alike share their panels
        trainer.learn_then_refresh({fold.key(each.name): _course(each, fold, data_for, trainer) for each in learners})

    train(first, required)
    train(first, optional[: budget.affordable_optionals(trainer.time_left())])
    trained = [_for_further_folds(each, trainer.results) for each in learners if trainer.results[each.name].is_trained]
    for fold in further:
        if trainer.time_left() > budget.LEAST_FOLD * sum(learner.share for learner in trained):
            train(fold, trained)
    return trainer.results


def _for_further_folds(learner: Learner, results: Results) -> Learner:
    """Its share is the seconds that it took in the first, or none if it did not gain on the member it starts from."""
    if learner.adds_nothing(results):
        return replace(learner, share=0)
    return replace(learner, share=mean_over_workers(results[learner.name].seconds))


def _course(learner: Learner, fold: Fold, data_for: Callable[..., TrainingData], trainer: Trainer) -> Course:
    leader = learner.starts_from and fold.key(learner.starts_from)

    def data(*, whole: bool) -> TrainingData:
        rows = data_for(reading=learner.reading, whole=whole)
        if not leader:
            return rows
        learnt = trainer.results[leader]
        if learnt.error:
            raise RuntimeError(f"it starts from {learner.starts_from}, which could not be trained")
        return replace(rows, base=learnt.final if whole else learnt.held_out)

    def learn(before: Result, seconds: float, on_round: OnRound) -> tuple[Weights, Curve]:
        if before.steps >= learner.steps:
            return before.held_out, []
        parameters = before.unfinished or before.held_out or learner.parameters
        rest = replace(learner, parameters=parameters, steps=learner.steps - before.steps)
        rows = data(whole=False)
        return rest.learn(replace(rows, seed=rows.seed + before.steps), seconds, on_round)

    def refresh(learnt: Result, seconds: float, on_round: OnRound) -> Weights:
        return learner.refresh(data(whole=True), learnt, seconds, on_round)

    return Course(learner.name, learner.share, learn, refresh, leader)
