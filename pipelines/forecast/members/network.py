"""A member that is a torch network: its defaults, its checks, and how it is trained and run.

Torch is imported where it is used: that is slow, and the driver of a night that only predicts never needs it.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import partial
from itertools import count, islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ....models.networks.shape import Shape
from ....models.registry import MODELS, entry_of, find
from ...cluster.devices import current_device, loaded_once
from ...core.calendar import DAY
from ...core.config import Range
from ...core.errors import InputError
from ...training import settings as checks
from ...training.results import Curve, OnRound, Result, Weights
from ...training.sizing import Size
from ...training.worker import sparing_threads
from ..adjustments.normal import NormalPanel
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema
from .learner import Learner, TrainingData
from .member import Batch, Circumstances

if TYPE_CHECKING:
    from ....models.networks.memory import Memory
    from ....models.networks.wrapper import Windows, Wrapper
    from .windows import Cutter

MANY_SERIES = 100_000  # counting each target. On CPUs, their forecasts would take most of the night at the full width
LARGE_PANEL = 2_000_000  # windows. They are enough to learn to average noise over a long context
SMALL_PANEL = 30_000  # windows. On a larger panel, ever fewer are mirrored
MOST_MIRRORED = 0.3  # share of the training windows
LEAST_MIRRORED = 0.01

STEPS_PER_PASS = 200  # over all windows, if the batch's limits allow
BATCH_TARGETS = 64  # windows times targets
CHEAP_BATCH_TARGETS = 256
LEAST_BATCH = 16  # windows
PASSES = 8
STEPS = (300, 200_000)
LONGEST_CONTEXT = 192
CHEAP_LONGEST_CONTEXT = 512
GUIDED_CONTEXT = 48  # at most, beside a memory: the steps of training that it saves are worth more
CHEAP_GUIDED_CONTEXT = 192
CONTEXT_GRAIN = 8  # so coarse that a night's new rows seldom change the context, and the champion's weights still fit

MEMORY = "memory"  # the setting: how many steps are summarised for the network. With 0, it sees only its context
MEMORY_STEPS = 1400  # or two long seasons, if that is more
MEMORY_CYCLES = 8  # of the longest season, at most
MEMORY_SHORT_CYCLES = 24  # of the shortest, at least
LONGEST_MEMORY = 4100
ANALOGUES = "analogues"  # the setting: how many of the memory's cycles each step attends to
USUAL_ANALOGUES = 28  # a cheap network has none: it stays quick, and errs in other ways than the rest
PACE_WITH_ANALOGUES = 0.4  # of the learning rate: such a network starts near its goal

USUAL_INPUTS = 64  # see `Recipe`
STEADINESS = 0.97  # a few hundred steps are too few to forget the first gradients otherwise
LEARNING_RECENCY = 1.5  # see `OriginDraw.take`
REFRESH_RECENCY = 2
REFRESH_STEPS = 0.5  # with the newest rows included, as a share of those before
LEAST_REFRESH_STEPS = 20
REFRESH_ROUNDS = 4
LEAST_SHARD_STEPS = 200  # so that loading the next shard costs little
SHARD_WINDOWS = 64  # per series: a shard of few series is soon left, or they would dominate
VALIDATION_BATCH_TARGETS = 256


@dataclass(frozen=True)
class Traits:
    """What a network's class may say of itself, as `Shape`'s module describes, and what holds if it says nothing."""

    search_space: dict[str, list[Any]] = field(default_factory=dict)
    learning_rate: float = 1e-3
    mixed_precision: bool = False
    feature_steps: int | None = None
    training_share: float = 1.0
    cheap: bool = False
    starts_large: bool = False

    @classmethod
    def of(cls, network: Any) -> "Traits":
        stated = [each.name for each in fields(cls) if hasattr(network, each.name)]
        return cls(**{name: getattr(network, name) for name in stated})


@dataclass(frozen=True, kw_only=True)
class NetworkMember(Learner):
    batch_size: int = field(default=0, compare=False)
    mirrored: float = field(default=0.0, compare=False)  # share of training windows that are turned upside down

    resumes = True
    shares_gradients = True
    uses_gpus = True

    @classmethod
    def propose(cls, name: str, chosen: dict[str, Any], circumstances: Circumstances) -> Self:
        network = network_class(name)
        traits = Traits.of(network)
        own = checks.own_settings(network)
        windows = circumstances.values
        memory = chosen.get(MEMORY, _memory(circumstances)) if name in MODELS else 0
        values = own | _suggested(network, circumstances, has_memory=bool(memory))
        if name in MODELS:  # what a user's network means by its settings is not known
            remembering = {MEMORY: memory, ANALOGUES: 0 if traits.cheap else USUAL_ANALOGUES}
            own |= remembering
            values |= remembering
            if memory and chosen.get(ANALOGUES, values[ANALOGUES]):
                values["learning_rate"] *= PACE_WITH_ANALOGUES
            if _is_crowded(circumstances):
                values |= _slimmed(values)
            size = Size.of(circumstances.plan, circumstances.config.time_budget, windows, traits.starts_large)
            values = size.grow(values, windows, len(circumstances.config.data.targets))
        values |= chosen
        return cls(
            name,
            values["context_length"],
            {key: values[key] for key in own},
            learns_curves=_learns_curves(name, circumstances),
            steps=values["steps"],
            learning_rate=values["learning_rate"],
            share=traits.training_share,
            rounds=12 if traits.cheap else 6,
            optional=circumstances.is_hurried and not traits.cheap and not chosen,
            batch_size=values["batch_size"],
            mirrored=MOST_MIRRORED * min(1, SMALL_PANEL / windows) ** 2,
        )

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        keys = {key for _, key in checks.keys_given(config, name)}
        if name not in MODELS or not keys <= set(checks.TRAINING_KEYS):  # only these need torch
            known = [*checks.TRAINING_KEYS, *checks.own_settings(network_class(name))]
            checks.refuse_unknown(config, name, [*known, MEMORY, ANALOGUES] if name in MODELS else known)
        if name in MODELS:
            checks.require_whole_number(config, name, MEMORY, 0)
            checks.require_whole_number(config, name, ANALOGUES, 0)
        checks.check_training_keys(config, name, shortest_context=4)
        given: dict[str, Any] = config.settings.get(name, {})
        own = _for_the_network(name, checks.without_training_keys(given))
        if not own:
            return
        shape = Shape(given.get("context_length", 96), config.horizon, len(config.data.targets))
        try:
            network_class(name)(shape, **own)
        except (ValueError, TypeError, RuntimeError) as error:
            raise InputError(f"The model `{name}` cannot be built with settings.{name}: {error}") from None

    @property
    def traits(self) -> Traits:
        return Traits.of(network_class(self.name))

    @property
    def memory(self) -> int:
        """A forecaster that was stored without the setting has none."""
        steps = self.settings.get(MEMORY, 0) if self.name in MODELS else 0
        return steps and max(steps, self.context_length)

    @property
    def analogues(self) -> int:
        return self.settings.get(ANALOGUES, 0) if self.memory else 0

    @property
    def reach(self) -> int:
        return max(self.context_length, self.memory)

    def build(self, schema: Schema) -> "Wrapper":
        """As a torch module, with its parameters if it has any yet."""
        from ....models.networks.wrapper import Wrapper
        from ...training.fitting import load_weights
        from .windows import widths

        shape = Shape(self.context_length, schema.horizon, len(schema.targets))
        network = partial(network_class(self.name), **_for_the_network(self.name, self.settings))
        seen = self._as_seen(schema)
        module = Wrapper(network, shape, widths(seen), schema.levels, schema.season, self._memory(schema))
        load_weights(module, self.parameters)
        return module

    def cutter(self, panel: NormalPanel, schema: Schema, oldest: int | None = None) -> "Cutter":
        from .windows import Cutter

        memory = self._memory(schema)
        return Cutter(panel, self._as_seen(schema), self.context_length, self.traits.feature_steps, oldest, memory)

    def _as_seen(self, schema: Schema) -> Schema:
        """Steps within a day span few months, so their day of the month would mostly serve to learn rows by heart."""
        if not self.analogues or schema.calendar.duration >= DAY:
            return schema
        return replace(schema, cycles=[cycle for cycle in schema.cycles if cycle != "month"])

    def _memory(self, schema: Schema) -> "Memory | None":
        from ....models.networks.memory import Memory

        if not self.memory:
            return None
        shape = Shape(self.context_length, schema.horizon, len(schema.targets))
        return Memory.of(shape, self.memory, schema.calendar.seasons, self.analogues)

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        device = current_device()
        # Cached under one of its arrays, since the member itself is copied anew for each seed.
        owner = next(iter(self.parameters.values()), self)
        module = loaded_once(owner, lambda: self.build(schema).to(device).eval())
        cutter = self.cutter(panel, schema, oldest=min(origins.min() for _, origins in batches))
        for series, origins in batches:
            with sparing_threads():
                quantiles = cutter.forecast(module, series, origins, device)
            yield quantiles

    def all_settings(self) -> dict[str, Any]:
        return {"batch_size": self.batch_size} | super().all_settings()

    def search_space(self) -> dict[str, Range | list[Any]]:
        contexts = {_in_grains(times * self.context_length) for times in (0.5, 1.5)} | {self.context_length}
        space: dict[str, Range | list[Any]] = {
            "learning_rate": Range(low=self.learning_rate / 4, high=self.learning_rate * 4, log=True),
            "context_length": sorted(contexts),
        }
        defaults = self.all_settings()
        for key, values in self.traits.search_space.items():
            space[key] = values if defaults[key] in values else [*values, defaults[key]]
        return space

    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        return self._fit(data, self.batches(data, LEARNING_RECENCY), self._validation(data), seconds, on_round)

    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        gentler = replace(
            self,
            parameters=learnt.unfinished or learnt.held_out,
            steps=max(LEAST_REFRESH_STEPS, round(REFRESH_STEPS * learnt.best_step)),
            learning_rate=self.learning_rate / 2,
            rounds=REFRESH_ROUNDS,
        )
        parameters, _ = gentler._fit(data, self.batches(data, REFRESH_RECENCY), [], seconds, on_round)
        return parameters

    def batches(self, data: TrainingData, recency: float) -> "Iterator[Windows]":
        """Without end, from one shard after another."""
        from ...training.feeding import Feeder
        from .windows import mirror, random_windows

        feeder = Feeder.of(data.device)
        random = np.random.default_rng(data.seed)
        for turn in count(int(random.integers(len(data.shards)))):
            shard = data.shards[turn % len(data.shards)]()
            batches = random_windows(self.cutter(shard, data.schema), self.batch_size, recency, random, feeder)
            if self.mirrored > LEAST_MIRRORED:
                batches = (mirror(batch, self.mirrored, random) for batch in batches)
            yield from islice(batches, self.steps_on(shard) if len(data.shards) > 1 else None)

    def steps_on(self, shard: NormalPanel) -> int:
        return max(LEAST_SHARD_STEPS, SHARD_WINDOWS * len(shard) // self.batch_size)

    def _validation(self, data: TrainingData) -> "list[Windows]":
        chosen = data.validation()
        cutter = self.cutter(data.sample(), data.schema, chosen.origins.min())
        size = max(VALIDATION_BATCH_TARGETS // len(data.schema.targets), 4)
        parts = [slice(first, first + size) for first in range(0, len(chosen.series), size)]
        return [cutter.labelled(chosen.series[part], chosen.origins[part], chosen.scale) for part in parts]

    def _fit(
        self,
        data: TrainingData,
        batches: "Iterator[Windows]",
        validation: "list[Windows]",
        seconds: float,
        on_round: OnRound | None,
    ) -> tuple[Weights, Curve]:
        import torch

        from ....models.networks.wrapper import quantile_loss
        from ....models.training import Recipe
        from ...training.fitting import fit_module

        torch.manual_seed(data.seed)
        module = self.build(data.schema).to(data.device)
        loss = partial(quantile_loss, levels=module.quantiles.levels)
        recipe = Recipe(
            self.steps,
            self.learning_rate,
            seconds,
            rounds=self.rounds,
            patience=2 + self.rounds // 6,
            bfloat16=Traits.of(module.network).mixed_precision,
            usual_inputs=USUAL_INPUTS if self.name in MODELS else math.inf,
            steadiness=STEADINESS,
            may_keep_start=bool(self.parameters),
        )
        return fit_module(module, loss, batches, list(validation), recipe, on_round)


KIND = NetworkMember


def network_class(name: str) -> Any:
    from torch import nn

    try:
        found = find(name)
    except (ImportError, AttributeError) as error:
        raise InputError(f"Cannot import the model `{name}`: {error}. Install it, or run from its folder.") from None
    if not (isinstance(found, type) and issubclass(found, nn.Module)):
        raise InputError(f"The model `{name}` is not a torch module. Name a subclass of torch.nn.Module.")
    return found


def _suggested(network: Any, circumstances: Circumstances, *, has_memory: bool) -> dict[str, Any]:
    """The settings that follow from the data when the user says nothing."""
    traits = Traits.of(network)
    windows = circumstances.values
    targets = len(circumstances.config.data.targets)
    wanted_batch = 2 ** round(np.log2(windows / STEPS_PER_PASS))
    largest_batch = CHEAP_BATCH_TARGETS if traits.cheap else BATCH_TARGETS
    batch_size = max(LEAST_BATCH, int(np.clip(wanted_batch, BATCH_TARGETS, largest_batch)) // targets)
    suggested: dict[str, Any] = {
        "context_length": _context(circumstances, traits.cheap, has_memory),
        "learning_rate": traits.learning_rate,
        "batch_size": batch_size,
        "steps": int(np.clip(PASSES * windows / (batch_size * targets), *STEPS)),
        "season": circumstances.calendar.seasons[0],
    }
    if hasattr(network, "suggest"):
        suggested |= network.suggest(windows)
    return suggested


def _learns_curves(name: str, circumstances: Circumstances) -> bool:
    """Only with rows enough to learn them from, and beside a member that is given them."""
    config = circumstances.config
    has_partner = any(not entry_of(other).may_learn_curves for other in config.models)
    has_rows = circumstances.values >= SMALL_PANEL
    return entry_of(name).may_learn_curves and bool(config.data.future) and has_partner and has_rows


def _is_crowded(circumstances: Circumstances) -> bool:
    """Whether CPUs have so many series to forecast that a network must be small."""
    targets = circumstances.series * len(circumstances.config.data.targets)
    return targets >= MANY_SERIES and not circumstances.plan.use_gpu


def _slimmed(settings: dict[str, Any]) -> dict[str, int]:
    """Half as wide, and with one head: on a CPU, many small products cost more than one that is as large as all."""
    halved = {key: settings[key] // 2 for key in ("width", "hidden") if key in settings}
    return halved | ({"heads": 1} if "heads" in settings else {})


def _context(circumstances: Circumstances, cheap: bool, has_memory: bool) -> int:
    """Three horizons and some cycles of the main season, if that is affordable and most series can fill it.

    Without a memory, also two cycles of the longest season that fits.
    """
    horizon = circumstances.config.horizon
    seasons = circumstances.calendar.seasons
    one_season = seasons[0] + CONTEXT_GRAIN
    if has_memory:
        affordable = max(CHEAP_GUIDED_CONTEXT, one_season) if cheap else GUIDED_CONTEXT
    else:
        affordable = max(CHEAP_LONGEST_CONTEXT if cheap else LONGEST_CONTEXT, 2 * horizon, one_season)
    room = min(affordable, 0.6 * circumstances.history)
    cycles = 12 if cheap and circumstances.values >= LARGE_PANEL else 4
    two_cycles = [2 * season for season in seasons if 2 * season <= room and not has_memory]
    wanted = max(3 * horizon, cycles * seasons[0], 32, *two_cycles)
    return _in_grains(min(wanted, room))


def _memory(circumstances: Circumstances) -> int:
    """Whole seasons, so that a night's new rows seldom change it."""
    if _is_crowded(circumstances):
        return 0
    seasons = circumstances.calendar.seasons
    repeated = [each for each in seasons if 1.5 * each <= circumstances.history and 2 * each <= LONGEST_MEMORY]
    longest = max(repeated, default=1)
    cycles = int(np.clip(min(MEMORY_STEPS, circumstances.history) // longest, 2, MEMORY_CYCLES))
    short = max(seasons[0], 4)
    short_cycles = min(MEMORY_SHORT_CYCLES, min(MEMORY_STEPS, circumstances.history) // short)
    return max(cycles * longest, short_cycles * short)


def _for_the_network(name: str, settings: dict[str, Any]) -> dict[str, Any]:
    """A user's network has no memory of ours, and may have settings of those names."""
    return {key: value for key, value in settings.items() if key not in (MEMORY, ANALOGUES) or name not in MODELS}


def _in_grains(steps: float) -> int:
    return max(1, int(steps) // CONTEXT_GRAIN) * CONTEXT_GRAIN
