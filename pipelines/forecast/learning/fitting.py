"""Training all the learners on one worker, fold after fold, as far as the time allows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

from ....models.workers import mean_over_workers
from ...training import budget
from ...training.fitting import Course, Trainer
from ...training.results import Curve, OnRound, Results, Weights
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

    trainer.learn_then_refresh(_courses(setup, worker, first, required))
    affordable = optional[: budget.affordable_optionals(trainer.time_left())]
    trainer.learn_then_refresh(_courses(setup, worker, first, affordable))

    # In a further fold, a learner's share is the seconds that it took in the first.
    trained = [
        replace(learner, share=mean_over_workers(trainer.results[learner.name].seconds))
        for learner in learners
        if trainer.results[learner.name].is_trained
    ]
    for fold in further:
        if trainer.time_left() > sum(learner.share for learner in trained):
            trainer.learn_then_refresh(_courses(setup, worker, fold, trained))
    return trainer.results


def _courses(setup: TrainingSetup, worker: Worker, fold: Fold, learners: list[Learner]) -> dict[str, Course]:
    data_for = cache(partial(setup.data_for, worker, fold.number))  # learners that read alike share their panels
    courses = {}
    for learner in learners:
        learn = partial(_learn, learner, data_for(reading=learner.reading))
        refresh = partial(learner.refresh, data_for(reading=learner.reading, whole=True))
        courses[fold.key(learner.name)] = Course(learner.name, learner.share, learn, refresh)
    return courses


def _learn(
    learner: Learner, data: TrainingData, unfinished: Weights, seconds: float, on_round: OnRound
) -> tuple[Weights, Curve]:
    return replace(learner, parameters=unfinished or learner.parameters).learn(data, seconds, on_round)
