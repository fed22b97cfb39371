"""Training all the learners within a time, with no knowledge of Ray.

Each first learns from the rows before the held-out stretch, which also stops it early; the backtest scores those
weights. It then goes on learning with the newest rows included, and those weights are published.
"""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from ...models.training import mean_over_workers
from ..training.results import Curve, OnRound, Result, Weights
from ..training.worker import Worker
from .members.member import Learner, TrainingData
from .training_setup import TrainingSetup

REFRESH = 0.25  # share of the time spent with the newest rows included
LEAST_SECONDS = 0.5

Results = dict[str, Result]
Phase = Callable[[Learner, TrainingData, Result, float, OnRound], Result]


def fit_learners(
    setup: TrainingSetup, worker: Worker, resumed: Results, seconds: float, save: Callable[[Results], None]
) -> Results:
    """Train the learners that `resumed` names, going on from what it holds."""
    deadline, data = time.monotonic() + seconds, setup.data_for(worker)

    def run(phase: Phase, before: Results, shares: dict[str, float], reserve: float) -> Results:
        results = dict(before)
        # The smallest first: what a learner leaves unused goes to those that can use it.
        for name in sorted(shares, key=lambda name: shares[name]):
            began, result = time.monotonic(), results[name]
            left = mean_over_workers(deadline - reserve - began, worker.device)
            allowed = max(left / sum(shares.values()) * shares.pop(name), LEAST_SECONDS)

            def on_round(_: Curve, weights: Callable[[], Weights], name: str = name) -> None:
                save(results | {name: replace(results[name], unfinished=weights())})

            try:
                result = phase(setup.learners[name], data, result, allowed, on_round)
            except Exception as error:  # one learner's fault must not stop the others
                if _lost_a_worker(error):
                    raise
                result = replace(result, error=f"{type(error).__name__}: {error}")
            results[name] = replace(result, seconds=result.seconds + time.monotonic() - began, unfinished={})
            save(results)
        return results

    share = {name: setup.learners[name].share for name in resumed}
    waiting = {name: share[name] for name, result in resumed.items() if not (result.held_out or result.error)}
    learnt = run(_learn, resumed, waiting, REFRESH * seconds)
    losses = {name: result.best_loss + 1e-9 for name, result in learnt.items() if not result.error}
    # A learner 10% behind the best will get little weight, and so gets a seventh of its share.
    promise = {name: np.exp(20 * (1 - loss / min(losses.values()))) + 0.05 for name, loss in losses.items()}
    return run(_refresh, learnt, {name: share[name] * promise[name] for name in losses if not learnt[name].final}, 0)


def _learn(learner: Learner, data: TrainingData, result: Result, seconds: float, on_round: OnRound) -> Result:
    member = replace(learner.member, weights=result.unfinished or learner.member.weights)
    weights, curve = replace(learner, member=member).learn(data, seconds, on_round)
    return replace(result, held_out=weights, curve=curve)


def _refresh(learner: Learner, data: TrainingData, result: Result, seconds: float, on_round: OnRound) -> Result:
    return replace(result, final=learner.refresh(data, result, seconds, on_round))


def _lost_a_worker(error: Exception) -> bool:
    """Such an error is Ray Train's to mend, and no fault of the model that was being trained."""
    said = str(error).lower()
    return isinstance(error, torch.distributed.DistError) or any(
        word in said for word in ("gloo", "nccl", "connection")
    )
