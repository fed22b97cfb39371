"""Training all the learners within a time, with no knowledge of Ray.

Each first learns from the rows before the held-out stretch, which also stops it early; the backtest scores those
weights. It then goes on learning with the newest rows included, and those weights are published.
"""

import time
from collections.abc import Callable
from dataclasses import replace
from itertools import islice

import numpy as np
import torch

from ...models.workers import WorkerFailed, mean_over_workers, together
from ..training.results import Curve, OnRound, Result, Weights
from ..training.worker import Worker
from .members.member import Learner, TrainingData
from .training_setup import Fold, TrainingSetup

REFRESH = 0.25  # share of the time spent with the newest rows included
LEAST_SECONDS = 0.5
OPTIONAL_SECONDS = 6  # that must be left over for each optional learner

Results = dict[str, Result]
Phase = Callable[[Learner, TrainingData, Result, float, OnRound], Result]


def fit_learners(
    setup: TrainingSetup, worker: Worker, resumed: Results, seconds: float, save: Callable[[Results], None]
) -> Results:
    """Train the learners that `resumed` names, going on from what it holds. Time left over goes into more folds."""
    deadline, names = time.monotonic() + seconds, [name for name in resumed if name in setup.learners]

    def time_left() -> float:
        return mean_over_workers(deadline - time.monotonic())

    def run(
        phase: Phase, fold: Fold, data: TrainingData, before: Results, shares: dict[str, float], reserve: float
    ) -> Results:
        results = dict(before)
        # The smallest first: what a learner leaves unused goes to those that can use it.
        for name in sorted(shares, key=lambda name: shares[name]):
            began, key = time.monotonic(), fold.key(name)
            allowed = max((time_left() - reserve) / sum(shares.values()) * shares.pop(name), LEAST_SECONDS)

            def on_round(curve: Curve, weights: Callable[[], Weights], key: str = key) -> None:
                worker.board.note(curve)
                save(results | {key: replace(results[key], unfinished=weights())})

            try:
                with worker.board.training(name, allowed, final=phase is _refresh), together():
                    result = phase(setup.learners[name], data, results[key], allowed, on_round)
            except Exception as error:  # one learner's fault must not stop the others
                if isinstance(error, torch.distributed.DistError):  # a lost worker, which is Ray Train's to mend
                    raise
                cause = str(error) if isinstance(error, WorkerFailed) else f"{type(error).__name__}: {error}"
                result = replace(results[key], error=cause)
            results[key] = replace(result, seconds=result.seconds + time.monotonic() - began, unfinished={})
            save(results)
        return results

    def fit_fold(fold: Fold, results: Results, shares: dict[str, float]) -> Results:
        results = {fold.key(name): Result() for name in shares} | results
        own = {name: results[fold.key(name)] for name in shares}
        waiting = {name: shares[name] for name, result in own.items() if not (result.held_out or result.error)}
        results = run(_learn, fold, setup.data_for(worker, fold.number), results, waiting, REFRESH * time_left())
        own = {name: results[fold.key(name)] for name in shares if not results[fold.key(name)].error}
        losses = {name: mean_over_workers(result.best_loss) + 1e-9 for name, result in own.items()}
        # A learner 10% behind the best will get little weight, and so gets a seventh of its share.
        promise = {name: np.exp(20 * (1 - loss / min(losses.values()))) + 0.05 for name, loss in losses.items()}
        waiting = {name: shares[name] * promise[name] for name in own if not own[name].final}
        return run(_refresh, fold, setup.data_for(worker, fold.number, whole=True), results, waiting, 0)

    shares = {name: setup.learners[name].share for name in names}
    optional = {name: shares.pop(name) for name in names if setup.learners[name].optional}
    results = fit_fold(setup.folds[0], resumed, shares)
    if affordable := dict(islice(optional.items(), max(0, int(time_left() / OPTIONAL_SECONDS)))):
        results = fit_fold(setup.folds[0], results, affordable)
    trained = [name for name in names if results[name].is_trained]
    took = {name: mean_over_workers(results[name].seconds) for name in trained}
    for fold in setup.folds[1:]:
        if took and time_left() > sum(took.values()):
            results = fit_fold(fold, results, took)
    return results


def _learn(learner: Learner, data: TrainingData, result: Result, seconds: float, on_round: OnRound) -> Result:
    member = replace(learner.member, weights=result.unfinished or learner.member.weights)
    weights, curve = replace(learner, member=member).learn(data, seconds, on_round)
    return replace(result, held_out=weights, curve=curve)


def _refresh(learner: Learner, data: TrainingData, result: Result, seconds: float, on_round: OnRound) -> Result:
    return replace(result, final=learner.refresh(data, result, seconds, on_round))
