"""A member that is a torch network: its checks, and how it is built, trained and run.

It has one of two forms. The base, `mlp`, `linear` and a user's network are wrapped in layers of their own. The
published networks add to the trained base, unless they are given a memory of their own or the panel is crowded.

Torch is imported where it is used: that is slow, and the driver of a night that only predicts never needs it.
"""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from itertools import count, islice
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ....models.networks.base.settings import ANALOGUES, MEMORY, Settings
from ....models.networks.shape import Shape
from ....models.registry import BASE, MODELS, entry_of, find
from ...cluster.devices import current_device, loaded_once
from ...core.calendar import DAY
from ...core.config import Range
from ...core.errors import InputError
from ...training import settings as checks
from ...training.results import Curve, OnRound, Result, Weights
from ...training.worker import sparing_threads
from ..adjustments.normal import NormalPanel
from ..inputs.config import ForecastConfig
from ..inputs.schema import Schema
from . import network_defaults as defaults
from .learner import Learner, TrainingData
from .member import Batch, Circumstances
from .network_defaults import Traits

if TYPE_CHECKING:
    from torch import nn

    from ....models.networks.base.memory import Memory
    from ....models.networks.windows import Windows
    from ....models.training import Recipe
    from .windows import Cutter

MEMORY_KEYS = (MEMORY, ANALOGUES)
USUAL_INPUTS = 64  # see `Recipe`
STEADINESS = 0.97  # a few hundred steps are too few to forget the first gradients otherwise
LEARNING_RECENCY = 1.5  # see `OriginDraw.take`
REFRESH_RECENCY = 2
REFRESH_STEPS = 0.5  # with the newest rows included, as a share of those before
LONGEST_REFRESH = 2  # likewise, for a network that was still improving
LEAST_REFRESH_STEPS = 20
REFRESH_ROUNDS = 4
LEAST_SHARD_STEPS = 200  # so that loading the next shard costs little
SHARD_WINDOWS = 64  # per series: a shard of few series is soon left, or they would dominate
VALIDATION_BATCH_TARGETS = 256


@dataclass(frozen=True, kw_only=True)
class NetworkMember(Learner):
    """Its `settings` hold the `network`'s keyword arguments, and either the `layers` around it or the `base` below."""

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
        is_crowded = defaults.is_crowded(circumstances)
        is_on_base = entry_of(name).adds_to_base and not is_crowded and not chosen.keys() & MEMORY_KEYS
        if name not in MODELS:
            values = own | defaults.of_any(network, circumstances) | chosen
            around = {"layers": asdict(Settings())}
        elif is_on_base:
            values = own | defaults.on_the_base(network, circumstances, chosen)
            values = defaults.grown(values, network, circumstances) | chosen
            base = cls.propose(BASE, circumstances.config.settings.get(BASE, {}), circumstances)
            around = {"base": {"context_length": base.context_length, "settings": base.settings}}
        else:
            values = _with_memory(name, own, chosen, circumstances)
            around = {"layers": asdict(_layers(name, values))}
        is_slow = entry_of(name).adds_to_base and circumstances.is_hurried
        is_dear = name == BASE and is_crowded and len(circumstances.config.models) > 1
        return cls(
            name,
            values["context_length"],
            {"network": {key: values[key] for key in own}} | around,
            steps=values["steps"],
            learning_rate=values["learning_rate"],
            share=traits.training_share,
            rounds=4 if is_on_base else 12 if traits.cheap else 6,
            optional=(is_slow or is_dear) and not chosen,
            batch_size=values["batch_size"],
            mirrored=0 if is_on_base else defaults.mirrored(circumstances),
        )

    @classmethod
    def check(cls, name: str, config: ForecastConfig) -> None:
        of_layers = _keys_of_layers(name)
        keys = {key for _, key in checks.keys_given(config, name)}
        if name not in MODELS or not keys <= set(checks.TRAINING_KEYS):  # only these need torch
            own = checks.own_settings(network_class(name))
            checks.refuse_unknown(config, name, [*checks.TRAINING_KEYS, *own, *of_layers])
        for key in of_layers:
            checks.require_whole_number(config, name, key, 0 if key in MEMORY_KEYS else 1)
        checks.check_training_keys(config, name, shortest_context=4)
        given: dict[str, Any] = config.settings.get(name, {})
        own = {key: value for key, value in checks.without_training_keys(given).items() if key not in of_layers}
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
    def starts_from(self) -> str | None:
        return BASE if "base" in self.settings else None

    @property
    def base(self) -> "NetworkMember":
        """Of a network that adds to it, untrained."""
        return NetworkMember(BASE, **self.settings["base"])

    @property
    def layers(self) -> Settings:
        """Of a network that is wrapped in them."""
        return Settings(**self.settings["layers"])

    @property
    def reach(self) -> int:
        return max(self.context_length, self.base.reach if self.starts_from else self.layers.memory)

    def build(self, schema: Schema) -> "nn.Module":
        """As a torch module, with its parameters if it has any yet."""
        from ....models.networks.addition import Addition
        from ....models.networks.wrapper import Wrapper
        from ...training.fitting import load_weights
        from .windows import widths

        shape = Shape(self.context_length, schema.horizon, len(schema.targets))
        network = partial(network_class(self.name), **self.settings["network"])
        module: nn.Module
        if self.starts_from:
            seen = widths(self.base._as_seen(schema), self.base.layers)
            module = Addition(self.base.build(schema), network, shape, seen)
        else:
            seen = widths(self._as_seen(schema), self.layers)
            module = Wrapper(network, shape, seen, schema.levels, schema.season, self._memory(schema))
        load_weights(module, self.parameters)
        return module

    def cutter(
        self, panel: NormalPanel, schema: Schema, device: str = "cpu", oldest: int | None = None, raw_length: int = 0
    ) -> "Cutter":
        from .windows import Cutter

        if self.starts_from:
            return self.base.cutter(panel, schema, device, oldest, raw_length=self.context_length)
        seen = self._as_seen(schema)
        memory = self._memory(schema)
        return Cutter(panel, seen, self.context_length, self.traits.feature_steps, oldest, memory, raw_length, device)

    def _as_seen(self, schema: Schema) -> Schema:
        """Steps within a day span few months, so their day of the month would mostly serve to learn rows by heart."""
        if not self.layers.analogues or schema.calendar.duration >= DAY:
            return schema
        return replace(schema, cycles=[cycle for cycle in schema.cycles if cycle != "month"])

    def _memory(self, schema: Schema) -> "Memory | None":
        from ....models.networks.base.memory import Memory

        shape = Shape(self.context_length, schema.horizon, len(schema.targets))
        return Memory.of(shape, self.layers, schema.calendar.seasons) if self.layers.memory else None

    def forecast_batches(self, panel: NormalPanel, schema: Schema, batches: list[Batch]) -> Iterator[np.ndarray]:
        device = current_device()
        # Cached under one of its arrays, since the member itself is copied anew for each seed.
        owner = next(iter(self.parameters.values()), self)
        module = loaded_once(owner, lambda: self.build(schema).to(device).eval())
        cutter = self.cutter(panel, schema, device, oldest=min(origins.min() for _, origins in batches))
        for first in range(0, len(batches), cutter.batches_at_once):
            series, origins = zip(*batches[first : first + cutter.batches_at_once], strict=True)
            with sparing_threads():
                quantiles = cutter.forecast(module, np.concatenate(series), np.concatenate(origins))
            yield from np.split(quantiles, np.cumsum([len(each) for each in series[:-1]], dtype=int))

    def all_settings(self) -> dict[str, Any]:
        of_layers = (
            {} if self.starts_from else {key: self.settings["layers"][key] for key in _keys_of_layers(self.name)}
        )
        return self.training_settings() | {"batch_size": self.batch_size} | self.settings["network"] | of_layers

    def search_space(self) -> dict[str, Range | list[Any]]:
        contexts = {defaults.in_grains(times * self.context_length) for times in (0.5, 1.5)} | {self.context_length}
        space: dict[str, Range | list[Any]] = {
            "learning_rate": Range(low=self.learning_rate / 4, high=self.learning_rate * 4, log=True),
            "context_length": sorted(contexts),
        }
        usual = self.all_settings()
        for key, values in self.traits.search_space.items():
            space[key] = values if usual[key] in values else [*values, usual[key]]
        return space

    def learn(self, data: TrainingData, seconds: float, on_round: OnRound | None = None) -> tuple[Weights, Curve]:
        return self._fit(data, LEARNING_RECENCY, seconds, on_round, validates=True)

    def refresh(self, data: TrainingData, learnt: Result, seconds: float, on_round: OnRound | None = None) -> Weights:
        steps = max(LEAST_REFRESH_STEPS, round(REFRESH_STEPS * (learnt.best_step or learnt.steps / 2)))
        if data.is_only_fold and learnt.best_step == learnt.steps:  # the clock stopped it, and nothing else needs time
            steps = max(steps, min(self.steps - learnt.steps, LONGEST_REFRESH * learnt.steps))
        gentler = replace(
            self,
            parameters=learnt.unfinished or learnt.held_out,
            steps=steps,
            learning_rate=self.learning_rate / 2,
            rounds=REFRESH_ROUNDS,
        )
        parameters, _ = gentler._fit(data, REFRESH_RECENCY, seconds, on_round, validates=False)
        return parameters

    def batches(self, data: TrainingData, recency: float) -> "Iterator[Windows]":
        """Without end, from one shard after another."""
        from .windows import random_windows

        random = np.random.default_rng(data.seed)
        for turn in count(int(random.integers(len(data.shards)))):
            shard = data.shards[turn % len(data.shards)]()
            cutter = self.cutter(shard, data.schema, data.device)
            batches = random_windows(cutter, self.batch_size, recency, random, self.mirrored)
            yield from islice(batches, self.steps_on(shard) if len(data.shards) > 1 else None)

    def steps_on(self, shard: NormalPanel) -> int:
        return max(LEAST_SHARD_STEPS, SHARD_WINDOWS * len(shard) // self.batch_size)

    def _validation(self, data: TrainingData) -> "list[Windows]":
        chosen = data.validation()
        cutter = self.cutter(data.sample(), data.schema, data.device, chosen.origins.min())
        size = max(VALIDATION_BATCH_TARGETS // len(data.schema.targets), 4)
        parts = [slice(first, first + size) for first in range(0, len(chosen.series), size)]
        return [
            cutter.labelled(chosen.series[part], chosen.origins[part], chosen.steps[part], chosen.scale)
            for part in parts
        ]

    def _fit(
        self, data: TrainingData, recency: float, seconds: float, on_round: OnRound | None, *, validates: bool
    ) -> tuple[Weights, Curve]:
        """With no `seconds`, a network is only put on the base that the data holds."""
        import torch

        from ....models.networks.base.quantiles import quantile_loss
        from ...training.fitting import fit_module, load_weights, weights_of

        torch.manual_seed(data.seed)
        module = self.build(data.schema).to(data.device)
        if self.starts_from:
            load_weights(module.get_submodule("base"), data.base)
            if not seconds:
                return weights_of(module), []
        loss = partial(quantile_loss, levels=torch.tensor(data.schema.levels, device=data.device))
        validation = self._validation(data) if validates else []
        recipe = self.recipe(module, seconds)
        return fit_module(module, loss, self.batches(data, recency), list(validation), recipe, on_round)

    def recipe(self, module: "nn.Module", seconds: float) -> "Recipe":
        from ....models.training import Recipe

        return Recipe(
            self.steps,
            self.learning_rate,
            seconds,
            rounds=self.rounds,
            patience=2 + self.rounds // 6,
            bfloat16=self.traits.mixed_precision,
            usual_inputs=USUAL_INPUTS if self.name in MODELS else math.inf,
            steadiness=STEADINESS,
            may_keep_start=bool(self.parameters or self.starts_from),
            capturable=getattr(module.network, "capturable", self.name in MODELS),
        )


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


def _keys_of_layers(name: str) -> tuple[str, ...]:
    """A user's network has no memory of ours, and may have settings of those names."""
    if name == BASE:
        return (*MEMORY_KEYS, "width")
    return MEMORY_KEYS if name in MODELS else ()


def _with_memory(
    name: str, own: dict[str, Any], chosen: dict[str, Any], circumstances: Circumstances
) -> dict[str, Any]:
    """The settings of a built-in network in layers of its own."""
    network = network_class(name)
    if name == BASE:
        values = defaults.with_memory(network, circumstances, chosen) | {"width": defaults.BASE_WIDTH}
    elif defaults.is_crowded(circumstances):
        values = defaults.slimmed(own | defaults.with_memory(network, circumstances, {MEMORY: 0} | chosen))
    else:
        values = own | defaults.with_memory(network, circumstances, chosen)
    return defaults.grown(values, network, circumstances) | chosen


def _layers(name: str, values: dict[str, Any]) -> Settings:
    if not values[MEMORY]:
        return Settings()
    chosen = {key: values[key] for key in _keys_of_layers(name)}
    chosen[MEMORY] = max(values[MEMORY], values["context_length"])
    return Settings(**chosen, known_by_memory_alone=name == BASE)
