"""A network's context, batch, steps and rate, as they follow from data and workers when the user says nothing."""

from typing import Any

import numpy as np

from ....models.registry import MODELS
from ...training.sizing import Size
from .member import Member, PanelFacts
from .network_settings import network_class, own_settings
from .network_training import NetworkLearner

MANY_SERIES = 100_000  # counting each target. On CPUs, their forecasts would take most of the night at the full width
LARGE_PANEL = 2_000_000  # windows. They are enough to learn to average noise over a long context


def propose_network(kind: type[Member], name: str, chosen: dict[str, Any], facts: PanelFacts) -> NetworkLearner:
    network, channels, seasons = network_class(name), len(facts.config.data.targets), facts.calendar.seasons
    windows, cheap = facts.series * facts.history * channels, getattr(network, "cheap", False)
    batch_size = max(16, int(np.clip(2 ** round(np.log2(windows / 200)), 64, 256 if cheap else 64)) // channels)
    cycles = 12 if cheap and windows >= LARGE_PANEL else 4
    suggested: dict[str, Any] = {
        "context_length": _context(facts.history, facts.config.horizon, seasons, cycles, most=512 if cheap else 192),
        "learning_rate": getattr(network, "learning_rate", 1e-3),
        "batch_size": batch_size,
        "steps": int(np.clip(8 * windows / (batch_size * channels), 300, 200_000)),
        "season": seasons[0],
        **(network.suggest(windows) if hasattr(network, "suggest") else {}),
    }
    if cheap and facts.series * channels >= MANY_SERIES and not facts.plan.use_gpu and "width" in suggested:
        suggested["width"] //= 2
    size = Size.of(facts.plan, facts.config.time_budget, windows, getattr(network, "starts_large", False))
    values = own_settings(name) | suggested
    if name in MODELS:  # what a user's network means by its settings is not known
        values = size.grow(values, windows, channels)
    values |= chosen
    return NetworkLearner(
        member=kind(name, values["context_length"], {key: values[key] for key in own_settings(name)}),
        steps=values["steps"],
        learning_rate=values["learning_rate"],
        share=getattr(network, "training_share", 1.0),
        rounds=24 if cheap else 6,
        optional=facts.is_hurried and not cheap and not chosen,
        batch_size=values["batch_size"],
        mirrored=0.3 * min(1, 30_000 / windows) ** 2,
    )


def _context(history: int, horizon: int, seasons: tuple[int, ...], cycles: int, most: int) -> int:
    """Three horizons, some `cycles` of the main season and two of the longest that fits, if most series can fill it."""
    room = min(max(most, 2 * horizon, seasons[0] + 8), 0.6 * history)
    wanted = max(3 * horizon, cycles * seasons[0], 32, *(2 * season for season in seasons if 2 * season <= room))
    # In coarse steps, so that a night's new rows seldom change it and the champion's weights still fit.
    return max(8, int(min(wanted, room)) // 8 * 8)
