"""Range changes on Ray. A predecessor and its successor may lie in any blocks, so each family moves to one."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import ray
from ray.data import Dataset

from ...core.panel import Panel
from ...ingest.join_stage import join_blocks
from ...ingest.pacing import Pacer
from ...ingest.survey import Survey
from ...readers.source import Source
from .inheritance import RangeChanges
from .range_changes import prepare
from .succession import Succession

MOST_GROWTH = 0.25  # of a block, by the families that move to it, as long as there are other blocks to take them


def change_blocks(blocks: Dataset, succession: Succession, source: Source) -> tuple[Dataset, Survey]:
    def join(panel: Panel) -> Panel:
        joined, _ = join_blocks([ray.put(panel.to_arrow())], source, succession.config.scope, succession.survey, None)
        return Panel.from_arrow(ray.get(joined[0]))

    changes, survey = prepare(succession, source, join)
    refs = blocks.to_arrow_refs()
    moving = np.count_nonzero(changes.family >= 0) / survey.series
    homes = int(np.clip(np.ceil(len(refs) * moving / MOST_GROWTH), 1, len(refs)))
    shared = ray.put(changes)
    pacer = Pacer()
    leaving = [pacer.submit(_leaving, homes, shared, block, homes) for block in [*refs, changes.new.to_arrow()]]
    arriving: list[Any] = [leaving] if homes == 1 else list(zip(*leaving, strict=True))
    arriving += [()] * (len(refs) - homes)
    made = [pacer.submit(_rebuilt, 2, shared, block, *own) for block, own in zip(refs, arriving, strict=True)]
    counts = ray.get([count for _, count in made])
    return ray.data.from_arrow_refs([block for (block, _), count in zip(made, counts, strict=True) if count]), survey


@ray.remote
def _leaving(changes: RangeChanges, block: pa.Table, homes: int) -> Any:
    """The block's series that move, for each of the blocks that take some."""
    family = _families(changes, block)
    pieces = [block.filter((family >= 0) & (family % homes == home)) for home in range(homes)]
    return tuple(pieces) if homes > 1 else pieces[0]


@ray.remote
def _rebuilt(changes: RangeChanges, block: pa.Table, *arriving: pa.Table) -> tuple[pa.Table | None, int]:
    pieces = [block.filter(_families(changes, block) < 0), *arriving]
    count = sum(map(len, pieces))
    return changes.applied(pieces).to_arrow() if count else None, count


def _families(changes: RangeChanges, block: pa.Table) -> np.ndarray:
    return np.append(changes.family, -1)[pd.Index(changes.keys).get_indexer(block["key"].to_numpy())]
