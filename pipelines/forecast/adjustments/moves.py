"""A move that most series have just made together.

A few far-off steps at the end of one series are likelier a fault than a new level. In most series at once they are
real. No block of series can tell which it is, so this is decided once, from the sample.
"""

import math

import numpy as np

from ....models.gaps import in_cycles, mean_observed
from ...core.panel import Panel
from ..inputs.schema import Schema
from .effects import Effects
from .last_step import LEAST_SERIES
from .normal import without_effects
from .patterns import LEAST_CYCLES, median
from .stretches import shared_steps

MOST_SERIES = 100
LEAST_SHARE = 0.5  # of the series
LEAST_MOVE = 0.2  # of what is usual


def shared_moves(sample: Panel, schema: Schema, effects: Effects) -> dict[str, list[int]]:
    """For each target that has moved in most series: the origin, and 1 for a rise or -1 for a fall."""
    if len(sample) < 2:
        return {}
    rules = schema.cleaning
    origin = int(sample.origin.max())
    current = np.flatnonzero(sample.origin == origin)
    chosen = current[np.argsort(sample.key[current])][:MOST_SERIES]
    panel = without_effects(sample.take(chosen).tail(rules.window), schema, effects)[0]

    # A year is too long a time to compare across, so weeks and months are set beside the steps just before.
    cycle = 1 if rules.season > rules.settled else rules.long_season or rules.season
    gap = cycle * math.ceil(rules.settled / cycle)
    length = gap + LEAST_CYCLES * cycle
    values = panel.gather(panel.targets, np.arange(len(panel)), panel.origin + 1 - length, length)
    newest = np.arange(-shared_steps(rules), 0)
    least = np.clip(len(panel), 2, LEAST_SERIES)  # a panel of two has moved if both have
    moves = {}
    for target, name in enumerate(schema.targets):
        usual = median(in_cycles(values[:, :-gap, target], cycle), axis=1)[:, newest % cycle]
        change = mean_observed(values[:, newest, target] - usual)
        size = mean_observed(np.abs(usual))
        can_tell = np.isfinite(change) & (size > 0)
        for direction in (1, -1):
            moved = np.count_nonzero(can_tell & (direction * change > LEAST_MOVE * size))
            if moved >= max(LEAST_SHARE * can_tell.sum(), least):
                moves[name] = [origin, direction]
    return moves
