"""A network's settings when the user says nothing: what its class says, and what follows from the data."""

from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ....models.networks.base.settings import ANALOGUES, MEMORY
from ...training.sizing import Size
from .learner import SMALL_PANEL
from .member import Circumstances

MANY_SERIES = 100_000  # counting each target. On CPUs, their forecasts would take most of the night at the full width
LARGE_PANEL = 2_000_000  # windows. They are enough to learn to average noise over a long context
MOST_MIRRORED = 0.3  # share of the training windows. Above a small panel's size, ever fewer are

STEPS_PER_PASS = 200  # over all windows, if the batch's limits allow
BATCH_TARGETS = 64  # windows times targets
CHEAP_BATCH_TARGETS = 256
LEAST_BATCH = 16  # windows
PASSES = 8
STEPS = (300, 200_000)
PACE_WITH_ANALOGUES = 0.4  # of the learning rate: such a network starts near its goal

LONGEST_CONTEXT = 192
CHEAP_LONGEST_CONTEXT = 512
GUIDED_CONTEXT = 48  # at most, beside a memory: the steps of training that it saves are worth more
CHEAP_GUIDED_CONTEXT = 192
RAW_CONTEXT = (256, 512)  # of a network that adds to the base
MOST_OF_HISTORY = 0.6  # that a context may take
CONTEXT_GRAIN = 8  # so coarse that a night's new rows seldom change the context, and the champion's weights still fit

MEMORY_STEPS = 1400  # or two long seasons, if that is more
MEMORY_CYCLES = 8  # of the longest season, at most
MEMORY_SHORT_CYCLES = 24  # of the shortest, at least
LONGEST_MEMORY = 4100
USUAL_ANALOGUES = 28  # a cheap network has none: it stays quick, and errs in other ways than the rest
BASE_WIDTH = 96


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


def of_any(network: Any, circumstances: Circumstances, *, has_memory: bool = False) -> dict[str, Any]:
    """For any network, a user's own included: what its other settings mean is not known."""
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


def with_memory(network: Any, circumstances: Circumstances, chosen: dict[str, Any]) -> dict[str, Any]:
    """For a built-in network that has a memory of its own, or none if `chosen` says so."""
    memory = chosen.get(MEMORY, memory_steps(circumstances))
    analogues = chosen.get(ANALOGUES, 0 if Traits.of(network).cheap else USUAL_ANALOGUES)
    values = of_any(network, circumstances, has_memory=bool(memory)) | {MEMORY: memory, ANALOGUES: analogues}
    if memory and analogues:
        values["learning_rate"] *= PACE_WITH_ANALOGUES
    return values


def on_the_base(network: Any, circumstances: Circumstances, chosen: dict[str, Any]) -> dict[str, Any]:
    wanted = np.clip(2 * circumstances.config.horizon, *RAW_CONTEXT)
    context = chosen.get("context_length", in_grains(min(wanted, MOST_OF_HISTORY * circumstances.history)))
    suited = network.suggest_on_base(context) if hasattr(network, "suggest_on_base") else {}
    return of_any(network, circumstances) | {"context_length": context} | suited


def grown(values: dict[str, Any], network: Any, circumstances: Circumstances) -> dict[str, Any]:
    """A built-in network's settings, for the workers, the panel and the time."""
    config = circumstances.config
    size = Size.of(circumstances.plan, config.time_budget, circumstances.values, Traits.of(network).starts_large)
    return size.grow(values, circumstances.values, len(config.data.targets))


def is_crowded(circumstances: Circumstances) -> bool:
    """Whether CPUs have so many series to forecast that a network must be small."""
    targets = circumstances.series * len(circumstances.config.data.targets)
    return targets >= MANY_SERIES and not circumstances.plan.use_gpu


def slimmed(settings: dict[str, Any]) -> dict[str, Any]:
    """Half as wide, and with one head: on a CPU, many small products cost more than one that is as large as all."""
    halved = {key: settings[key] // 2 for key in ("width", "hidden") if key in settings}
    return settings | halved | ({"heads": 1} if "heads" in settings else {})


def mirrored(circumstances: Circumstances) -> float:
    return MOST_MIRRORED * min(1, SMALL_PANEL / circumstances.values) ** 2


def memory_steps(circumstances: Circumstances) -> int:
    """Whole seasons, so that a night's new rows seldom change it."""
    seasons = circumstances.calendar.seasons
    repeated = [each for each in seasons if 1.5 * each <= circumstances.history and 2 * each <= LONGEST_MEMORY]
    longest = max(repeated, default=1)
    cycles = int(np.clip(min(MEMORY_STEPS, circumstances.history) // longest, 2, MEMORY_CYCLES))
    short = max(seasons[0], 4)
    short_cycles = min(MEMORY_SHORT_CYCLES, min(MEMORY_STEPS, circumstances.history) // short)
    return max(cycles * longest, short_cycles * short)


def in_grains(steps: float) -> int:
    return max(1, int(steps) // CONTEXT_GRAIN) * CONTEXT_GRAIN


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
    room = min(affordable, MOST_OF_HISTORY * circumstances.history)
    cycles = 12 if cheap and circumstances.values >= LARGE_PANEL else 4
    two_cycles = [2 * season for season in seasons if 2 * season <= room and not has_memory]
    wanted = max(3 * horizon, cycles * seasons[0], 32, *two_cycles)
    return in_grains(min(wanted, room))
