"""Everything that is settled before training starts: the schema, the held-out stretch, and each member's settings."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...models.registry import BASELINE
from ..core.panel import Panel
from ..ingest.survey import Survey
from ..training.worker import Worker
from .config import ForecastConfig
from .forecaster import TrainedForecaster
from .members.kinds import kind_of
from .members.member import Candidate, Learner, PanelFacts, TrainingData
from .overview import BACKTEST_POINTS
from .schema import Schema

BACKTEST_WINDOWS = 10_000  # counting each target
MOST_ORIGINS = 60
WARM_EFFORT = 0.3  # of the steps, the learning rate and the time, for a learner that starts from the champion's weights

Settings = dict[str, dict[str, Any]]  # by model


@dataclass(frozen=True)
class TrainingSetup:
    config: ForecastConfig
    survey: Survey
    sample: Panel
    schema: Schema
    offsets: list[int]  # of the backtest origins, oldest first
    facts: PanelFacts
    candidates: dict[str, Candidate]  # always with the baseline

    @property
    def learners(self) -> dict[str, Learner]:
        return {name: each for name, each in self.candidates.items() if isinstance(each, Learner)}

    @property
    def warm(self) -> list[str]:
        return [name for name, learner in self.learners.items() if learner.member.weights]

    @property
    def effort(self) -> float:
        """The share of a first night's training time that tonight needs."""
        shares = [each.share for each in self.learners.values()]
        cold = [each.share / (WARM_EFFORT if each.member.weights else 1) for each in self.learners.values()]
        return sum(shares) / sum(cold) if shares else 0.0

    def data_for(self, worker: Worker) -> TrainingData:
        return TrainingData(worker, self.sample, self.schema, self.offsets, self.config.seed)


def set_up_training(
    config: ForecastConfig,
    survey: Survey,
    sample: Panel,
    tuned: Settings | None = None,
    champion: TrainedForecaster | None = None,
) -> TrainingSetup:
    offsets = backtest_offsets(sample, config.horizon)
    schema = Schema.learn(sample.rewind(offsets[0], 0), config, survey)
    facts = PanelFacts(config, survey.calendar, survey.series, typical_history(sample))
    candidates = {
        name: kind_of(name).propose(name, (tuned or {}).get(name, {}) | config.settings.get(name, {}), facts)
        for name in dict.fromkeys([*config.models, BASELINE])
    }
    if (
        champion
        and not champion.schema.mismatch(config, survey)
        and champion.schema.covers(schema)
        and champion.unseen_steps(config, survey) >= offsets[0]
    ):
        schema = replace(champion.schema, calendar=survey.calendar)
        candidates = {name: _warmed(candidate, champion) for name, candidate in candidates.items()}
    return TrainingSetup(config, survey, sample, schema, offsets, facts, candidates)


def typical_history(sample: Panel) -> int:
    return int(np.median(np.maximum(sample.origin - sample.start + 1, 1)))


def backtest_offsets(sample: Panel, horizon: int) -> list[int]:
    """How many steps before the origin each backtest origin lies, oldest first. The first is the held-out stretch."""
    history = typical_history(sample)
    stretch = max(1, min(int(np.clip(0.12 * history, horizon, 60 * horizon)), history // 3))
    per_origin = sample.was_negative.size
    count = max(1, min(MOST_ORIGINS, BACKTEST_POINTS // (per_origin * horizon), BACKTEST_WINDOWS // per_origin))
    return sorted({round(offset) for offset in np.linspace(stretch, min(horizon, stretch), count)}, reverse=True)


def _warmed(candidate: Candidate, champion: TrainedForecaster) -> Candidate:
    """From the weights that the champion had before it learnt its newest rows, which tonight's backtest will use."""
    member = candidate.member
    if not (isinstance(candidate, Learner) and member.resumes and champion.members.get(member.name) == member):
        return candidate
    return replace(
        candidate,
        member=replace(member, weights=champion.held_out_weights[member.name]),
        steps=max(1, round(candidate.steps * WARM_EFFORT)),
        learning_rate=candidate.learning_rate * WARM_EFFORT,
        share=candidate.share * WARM_EFFORT,
    )
