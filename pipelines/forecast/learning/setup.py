"""Everything that is settled before training starts: the schema, the held-out stretch, and each member's settings."""

from dataclasses import dataclass, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from ....models.registry import BASELINE
from ...cluster import WorkerPlan
from ...core.panel import Panel
from ...ingest.survey import Survey
from ...training.sizing import LAPTOP
from ...training.worker import Worker
from ..adjustments.effect_learning import learn_effects
from ..adjustments.effects import Effects
from ..adjustments.last_step import incomplete_steps, without_incomplete
from ..adjustments.normal import NormalPanel, normalise
from ..forecaster.trained import TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.overview import BACKTEST_POINTS
from ..inputs.schema import Schema
from ..members.kinds import kind_of
from ..members.learner import Learner, TrainingData
from ..members.member import Circumstances, Member

BACKTEST_WINDOWS = 10_000  # counting each target
FULL_BACKTEST = 240  # seconds of budget; a shorter one gets a backtest that is smaller in proportion
MOST_ORIGINS = 60
MOST_FOLDS = 4
SMALL_PANEL = 200_000  # values; a larger one needs all its time for one fold
WARM_EFFORT = 0.3  # of the steps, the learning rate and the time, for a learner that starts from the champion's weights

Settings = dict[str, dict[str, Any]]  # by model


@dataclass(frozen=True)
class Fold:
    """One training of every learner. The first is always done, and the others as far as time allows."""

    number: int
    offsets: list[int]  # of its backtest origins, oldest first. The first is how many steps are hidden from it
    effects: Effects  # learnt without those steps
    is_backtested: bool  # false if the history has no room for a stretch of its own, so that it only adds a seed

    def key(self, name: str) -> str:
        """Of a learner's result."""
        return f"{name}#{self.number}" if self.number else name


@dataclass(frozen=True)
class TrainingSetup:
    config: ForecastConfig
    survey: Survey
    sample: Panel
    schema: Schema
    effects: Effects  # learnt from all rows
    folds: list[Fold]
    circumstances: Circumstances
    members: dict[str, Member]  # always with the baseline

    @property
    def offsets(self) -> list[int]:
        return self.folds[0].offsets

    @property
    def learners(self) -> dict[str, Learner]:
        return {name: each for name, each in self.members.items() if isinstance(each, Learner)}

    @property
    def warm(self) -> list[str]:
        return [name for name, learner in self.learners.items() if learner.parameters]

    @property
    def effort(self) -> float:
        """The share of a first night's training time that tonight needs."""
        shares = [each.share for each in self.learners.values()]
        cold = [each.share / (WARM_EFFORT if each.parameters else 1) for each in self.learners.values()]
        return sum(shares) / sum(cold) if shares else 0.0

    def data_for(self, worker: Worker, fold: int = 0, *, whole: bool = False) -> TrainingData:
        """Without the fold's held-out stretch, unless the `whole` history is asked for."""
        offsets = self.folds[fold].offsets
        hidden, effects = (0, self.effects) if whole else (offsets[0], self.folds[fold].effects)

        @lru_cache(maxsize=2)  # every network starts with the same shard
        def normal(shard: int) -> NormalPanel:
            return normalise(worker.shards[shard]().rewind(hidden, len(self.schema.past)), self.schema, effects).panel

        seed = int(np.random.SeedSequence([self.config.seed, worker.rank, fold, whole]).generate_state(1)[0])
        return TrainingData(
            shards=[partial(normal, shard) for shard in range(len(worker.shards))],
            sample=cache(lambda: normalise(self.sample, self.schema, effects, hidden).panel),
            schema=self.schema,
            offsets=offsets,
            seed=seed,
            device=worker.device,
        )


def set_up_training(
    config: ForecastConfig,
    survey: Survey,
    sample: Panel,
    tuned: Settings | None = None,
    champion: TrainedForecaster | None = None,
    plan: WorkerPlan = LAPTOP,
) -> TrainingSetup:
    offsets = backtest_offsets(sample, config.horizon, config.time_budget)
    schema = Schema.learn(sample.rewind(offsets[0], 0), config, survey)
    circumstances = Circumstances(config, survey.calendar, survey.series, typical_history(sample), plan)
    members = {
        name: kind_of(name).propose(name, (tuned or {}).get(name, {}) | config.settings.get(name, {}), circumstances)
        for name in dict.fromkeys([*config.models, BASELINE])
    }
    if (
        champion
        and not any(member.other_seeds for member in champion.members.values())  # it had time to spare
        and not champion.schema.mismatch(config, survey)
        and champion.schema.covers(schema)
        and champion.unseen_steps(config, survey) >= offsets[0]
    ):
        schema = replace(champion.schema, calendar=survey.calendar)
        members = {name: _warmed(member, champion) for name, member in members.items()}
    folds = _folds(sample, schema, offsets, circumstances)
    effects = learn_effects(sample, schema)
    schema = replace(schema, incomplete=incomplete_steps(sample, schema, effects))
    sample = without_incomplete(sample, schema)
    return TrainingSetup(config, survey, sample, schema, effects, folds, circumstances, members)


def _folds(sample: Panel, schema: Schema, offsets: list[int], circumstances: Circumstances) -> list[Fold]:
    """Stretches of equal length, each before the last. A user who sets `steps` has said how much training is wanted."""
    small = circumstances.series * circumstances.history * len(schema.targets) <= SMALL_PANEL
    count = MOST_FOLDS if small and not any("steps" in each for each in circumstances.config.settings.values()) else 1
    folds: list[Fold] = []
    for number in range(count):
        shifted = [offset + number * offsets[0] for offset in offsets]
        if number and shifted[0] > circumstances.history / 3:
            folds.append(replace(folds[0], number=number, is_backtested=False))
        else:
            folds.append(Fold(number, shifted, learn_effects(sample.rewind(shifted[0], 0), schema), True))
    return folds


def typical_history(sample: Panel) -> int:
    return int(np.median(np.maximum(sample.origin - sample.start + 1, 1)))


def backtest_offsets(sample: Panel, horizon: int, budget: float) -> list[int]:
    """How many steps before the origin each backtest origin lies, oldest first. The first is the held-out stretch."""
    history = typical_history(sample)
    stretch = max(1, min(int(np.clip(0.12 * history, horizon, 60 * horizon)), history // 3))
    per_origin = sample.was_negative.size
    windows = min(BACKTEST_POINTS / horizon, BACKTEST_WINDOWS) * min(budget / FULL_BACKTEST, 1)
    count = int(np.clip(windows // per_origin, 1, MOST_ORIGINS))
    return sorted({round(offset) for offset in np.linspace(stretch, min(horizon, stretch), count)}, reverse=True)


def _warmed(member: Member, champion: TrainedForecaster) -> Member:
    """From the parameters that the champion had before it learnt its newest rows, which tonight's backtest will use."""
    if not (isinstance(member, Learner) and member.resumes and champion.members.get(member.name) == member):
        return member
    return replace(
        member,
        parameters=champion.held_out_weights[member.name],
        steps=max(1, round(member.steps * WARM_EFFORT)),
        learning_rate=member.learning_rate * WARM_EFFORT,
        share=member.share * WARM_EFFORT,
    )
