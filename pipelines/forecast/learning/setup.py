"""Everything that is settled before training starts: the schema, the held-out stretch, and each member's settings."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import Any

import numpy as np

from ....models.registry import BASE, BASELINE, DEFAULTS, FOR_TOTALS, PRETRAINED, entry_of
from ...cluster.workers import WorkerPlan
from ...core.panel import Panel
from ...ingest.survey import Survey
from ...training import budget
from ...training.sizing import LAPTOP
from ...training.worker import Worker
from ..adjustments.bulk import largest_order
from ..adjustments.cleaning import Cleaned
from ..adjustments.deadline import Deadline
from ..adjustments.effect_learning import learn_effects
from ..adjustments.effects import Effects
from ..adjustments.last_step import incomplete_steps, without_incomplete
from ..adjustments.normal import NormalPanel, Reading, normalise
from ..adjustments.stockouts import with_demand
from ..adjustments.sun import sun_share
from ..forecaster.peers import learn_peers
from ..forecaster.trained import TrainedForecaster, history_read
from ..inputs.config import ForecastConfig
from ..inputs.importance import check_importance, restrained_scale
from ..inputs.overview import BACKTEST_POINTS
from ..inputs.quantities import signed_targets
from ..inputs.schema import Schema
from ..members.kinds import kind_of
from ..members.learner import Learner, TrainingData
from ..members.member import Circumstances, Member
from .backtest import Replay

HELD_OUT_SHARE = 0.12  # of a typical history; but at least a horizon, and at most a third
BACKTEST_WINDOWS = 10_000  # counting each target
MOST_ORIGINS = 60
MOST_RECONCILED_ORIGINS = 8  # with totals, each origin is forecast a second time as a whole
MOST_FOLDS = 4
SMALL_PANEL = 200_000  # values; a larger one needs all its time for one fold
ORDER_CELLS = 500_000  # values that show whether the panel has rare large orders, or spikes
COMMON_SPIKES = 0.002  # share of the values. A network cannot learn what rarer ones mean, and would be thrown by them
CUT_SHORT = (
    "The search for effects was cut short to keep to the time budget, so some may be missing. "
    "Raise `time_budget`, or list fewer columns in `data.future`."
)

Settings = dict[str, dict[str, Any]]  # by model


@dataclass(frozen=True)
class Fold:
    """One training of every learner. The first is always done, and the others as far as time allows."""

    number: int
    offsets: list[int]  # of its backtest origins, oldest first. The first is how many steps are hidden from it
    find_effects: Callable[[], Effects]
    is_backtested: bool  # false if the history has no room for a stretch of its own, so that it only adds a seed

    @cached_property
    def effects(self) -> Effects:
        """Learnt without the hidden steps. That takes seconds, which a fold that is never reached must not cost."""
        return self.find_effects()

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
    members: dict[str, Member]  # untrained, and always with the baseline
    warnings: list[str]

    @property
    def offsets(self) -> list[int]:
        return self.folds[0].offsets

    @property
    def learners(self) -> dict[str, Learner]:
        return {name: member for name, member in self.members.items() if isinstance(member, Learner)}

    @property
    def leaders(self) -> dict[str, str]:
        """Of each learner that starts from another."""
        return {name: learner.starts_from for name, learner in self.learners.items() if learner.starts_from}

    @property
    def warm(self) -> list[str]:
        """The learners that start from the champion's parameters."""
        return [name for name, learner in self.learners.items() if learner.parameters]

    @property
    def effort(self) -> float:
        """The share of a first night's training time that tonight needs."""
        learners = self.learners.values()
        cold = sum(each.share / (budget.WARM_EFFORT if each.parameters else 1) for each in learners)
        return sum(each.share for each in learners) / cold if cold else 0.0

    def data_for(
        self, worker: Worker, fold: int = 0, *, whole: bool = False, reading: Reading = Reading.ORDINARY
    ) -> TrainingData:
        """Without the fold's held-out stretch, unless the `whole` history is asked for."""
        offsets = self.folds[fold].offsets
        hidden = 0 if whole else offsets[0]
        effects = self.effects if whole else self.folds[fold].effects

        def as_read(panel: Panel, hidden: int) -> NormalPanel:
            return normalise(panel, self.schema, effects, hidden).read(reading)

        @lru_cache(maxsize=2)  # every network starts with the same shard
        def shard(number: int) -> NormalPanel:
            return as_read(worker.shards[number]().rewind(hidden, len(self.schema.past)), 0)

        seed = int(np.random.SeedSequence([self.config.seed, worker.rank, fold, whole]).generate_state(1)[0])
        return TrainingData(
            shards=[partial(shard, number) for number in range(len(worker.shards))],
            sample=cache(lambda: as_read(self.sample, hidden)),
            schema=self.schema,
            offsets=offsets,
            scale=restrained_scale(self.sample, offsets[0], self.schema.season),
            seed=seed,
            device=worker.device,
            is_only_fold=len(self.folds) == 1,
        )

    def replay(self, members: dict[str, Member], effects: Effects, offsets: list[int]) -> Replay:
        """For a backtest from these offsets, with the peers as they were before the first."""
        before = self.sample.rewind(offsets[0], len(self.schema.past))
        recent = before.tail(history_read(self.schema, effects, members.values()))
        peers = learn_peers(normalise(recent, self.schema, effects).panel, self.schema)
        return Replay(members, effects, peers, self.sample, self.schema, self.config, offsets)


def set_up_training(
    config: ForecastConfig,
    survey: Survey,
    sample: Panel,
    tuned: Settings | None = None,
    champion: TrainedForecaster | None = None,
    plan: WorkerPlan = LAPTOP,
) -> TrainingSetup:
    """`tuned` settings give way to the config's. Learners start from the `champion` if it suits tonight's input."""
    offsets = backtest_offsets(sample, config)
    schema = Schema.learn(sample.rewind(offsets[0], 0), config, survey)
    check_importance(sample, schema)
    settled = config.model_copy(update={"settings": _settings(config, tuned or {})})
    circumstances = Circumstances(settled, survey.calendar, survey.series, typical_history(sample), plan)
    members = _members(circumstances)
    if champion and _can_go_on_from(champion, schema, config, survey, offsets[0]):
        schema = replace(champion.schema, calendar=survey.calendar, importance=config.importance)
        members = {name: _warmed(member, champion) for name, member in members.items()}
    sample = with_demand(sample, schema)
    schema = replace(schema, sun_share=sun_share(sample, schema))
    before = with_demand(sample.rewind(offsets[0], 0), schema)
    deadline = Deadline.after(budget.effects_seconds(config))
    with ThreadPoolExecutor(1) as beside:
        searching = beside.submit(learn_effects, before, schema, deadline)
        effects = learn_effects(sample, schema, deadline)
        held_out = searching.result()
    folds = [Fold(0, offsets, lambda: held_out, is_backtested=True)]
    if not deadline.cuts:  # each would search again
        folds += _further_folds(folds[0], sample, schema, circumstances)
    cleaned = _cleaned_sample(before, schema, held_out)
    schema = replace(
        schema,
        incomplete=incomplete_steps(sample, schema, effects),
        signed=signed_targets(before, schema.targets),
        largest_orders={name: largest_order(cleaned.rises, target) for target, name in enumerate(schema.targets)},
        has_spikes=bool(cleaned.masked.mean() >= COMMON_SPIKES),
    )
    sample = without_incomplete(sample, schema)
    warnings = [CUT_SHORT] if deadline.cuts else []
    return TrainingSetup(config, survey, sample, schema, effects, folds, circumstances, members, warnings)


def _settings(config: ForecastConfig, tuned: Settings) -> Settings:
    """A user who limits the steps of networks that start from the base has limited the base's too."""
    settings = {name: tuned.get(name, {}) | config.settings.get(name, {}) for name in [*tuned, *config.settings]}
    followers = [name for name in config.models if entry_of(name).adds_to_base]
    steps: list[Any] = [config.settings.get(name, {}).get("steps") for name in followers]
    if steps and all(steps):
        settings[BASE] = {"steps": max(steps)} | settings.get(BASE, {})
    return settings


def _members(circumstances: Circumstances) -> dict[str, Member]:
    """The config's, and those that they rest on. A pretrained one joins the finished blend."""
    config = circumstances.config
    for_totals = [FOR_TOTALS] if config.totals and config.models == DEFAULTS else []

    def proposed(name: str) -> Member:
        return kind_of(name).propose(name, config.settings.get(name, {}), circumstances)

    named = {name: proposed(name) for name in [*config.models, *for_totals, BASELINE] if name != PRETRAINED}
    if any(isinstance(each, Learner) and each.starts_from == BASE for each in named.values()):
        return {BASE: named.get(BASE) or proposed(BASE)} | named
    return named


def typical_history(sample: Panel) -> int:
    return int(np.median(np.maximum(sample.origin - sample.start + 1, 1)))


def backtest_offsets(sample: Panel, config: ForecastConfig) -> list[int]:
    """How many steps before the origin each backtest origin lies, oldest first. The first is the held-out stretch."""
    history = typical_history(sample)
    horizon = config.horizon
    wanted = int(np.clip(HELD_OUT_SHARE * history, horizon, MOST_ORIGINS * horizon))
    stretch = max(1, min(wanted, history // 3))
    windows = min(BACKTEST_POINTS / horizon, BACKTEST_WINDOWS) * budget.backtest_size(config)
    most = MOST_RECONCILED_ORIGINS if config.totals else MOST_ORIGINS
    count = int(np.clip(windows // sample.was_negative.size, 1, most))
    return sorted({round(offset) for offset in np.linspace(stretch, min(horizon, stretch), count)}, reverse=True)


def _further_folds(first: Fold, sample: Panel, schema: Schema, circumstances: Circumstances) -> list[Fold]:
    """Stretches of equal length, each before the last. A user who sets `steps` has said how much training is wanted."""
    config = circumstances.config
    has_fixed_steps = any("steps" in each for each in config.settings.values())
    count = MOST_FOLDS if circumstances.values <= SMALL_PANEL and not has_fixed_steps else 1
    folds = []
    for number in range(1, count):
        shifted = [offset + number * first.offsets[0] for offset in first.offsets]
        if shifted[0] > circumstances.history / 3:
            folds.append(replace(first, number=number, is_backtested=False))
        else:
            search = partial(_effects_before, shifted[0], sample, schema, budget.effects_seconds(config))
            folds.append(Fold(number, shifted, search, is_backtested=True))
    return folds


def _cleaned_sample(sample: Panel, schema: Schema, effects: Effects) -> Cleaned:
    window = schema.cleaning.window
    count = max(ORDER_CELLS // (window * len(schema.targets)), 1)
    some = sample.take(np.arange(min(count, len(sample)))).tail(window)
    return normalise(some, schema, effects).cleaned


def _effects_before(hidden: int, sample: Panel, schema: Schema, seconds: float) -> Effects:
    return learn_effects(sample.rewind(hidden, 0), schema, Deadline.after(seconds))


def _can_go_on_from(
    champion: TrainedForecaster, schema: Schema, config: ForecastConfig, survey: Survey, held_out: int
) -> bool:
    had_time_to_spare = any(member.other_seeds for member in champion.members.values())
    fits = not champion.schema.mismatch(config, survey) and champion.schema.covers(schema)
    return fits and not had_time_to_spare and champion.unseen_steps(config, survey) >= held_out


def _warmed(member: Member, champion: TrainedForecaster) -> Member:
    """From the parameters that the champion had before it learnt its newest rows, which tonight's backtest will use."""
    if not (isinstance(member, Learner) and member.resumes and champion.members.get(member.name) == member):
        return member
    return replace(
        member,
        parameters=champion.held_out_parameters[member.name],
        steps=max(1, round(member.steps * budget.WARM_EFFORT)),
        learning_rate=member.learning_rate * budget.WARM_EFFORT,
        share=member.share * budget.WARM_EFFORT,
    )
