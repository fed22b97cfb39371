"""The search for subtotals over the blocks of a panel, where a group's series may lie in any block."""

from functools import partial

import numpy as np
import ray
from ray.data import Dataset

from ...core.panel import Panel
from ...inference.kept import Kept
from ...inference.mapping import map_to_blocks
from .config import ForecastConfig
from .subtotals import Matches, Rows, looks_for_subtotals, marked, matches_in, search, split_by_group


def mark_subtotals_on_ray(blocks: Dataset, config: ForecastConfig) -> Dataset:
    if not looks_for_subtotals(config):
        return blocks
    kept = Kept.of(blocks, lambda block: {"series": Rows.of(Panel.from_arrow(block), config)})

    def by_shard(known: np.ndarray) -> list[Matches]:
        return ray.get(
            kept.exchange("series", partial(split_by_group, config, known), lambda _, pieces: matches_in(pieces))
        )

    keys = search(by_shard)
    if not len(keys):
        return blocks
    return map_to_blocks(blocks, lambda block: marked(Panel.from_arrow(block), keys).to_arrow())
