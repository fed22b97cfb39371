"""A bounded, seeded sample of series: all that the driver ever holds of the panel."""

import numpy as np
import pyarrow as pa
import ray
from ray.data import Dataset

from nightcast.pipelines.config import Config
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.training.defaults import BACKTEST_POINTS

MOST_SERIES = 5_000
MOST_CELLS = 6_000_000


def sample_size(config: Config) -> int:
    return int(np.clip(BACKTEST_POINTS // (config.horizon * len(config.data.targets)), 8, MOST_SERIES))


def sample_of(panel: Panel, config: Config, series: int) -> Panel:
    """The part of the sample that lies in `panel`, of `series` in all. Ids decide it, not the sharding."""
    size = min(series, sample_size(config))
    if size < series:
        draw = (panel.key ^ np.uint64(config.seed)) * np.uint64(0x9E3779B97F4A7C15) / 2.0**64
        panel = panel.take(np.flatnonzero(draw < max(size, 24) / series))  # 24: few enough, and never none
    columns = panel.targets.shape[1] + panel.covariates.shape[1]
    return panel.tail(max(MOST_CELLS // (size * columns), 1200, 6 * config.horizon))


def take_sample(blocks: Dataset, config: Config, series: int) -> Panel:
    refs = blocks.to_arrow_refs()
    if len(refs) == 1:
        parts = [_sample_block(ray.get(refs[0]), config, series)]
    else:
        task = ray.remote(_sample_block)
        parts = ray.get([task.remote(block, config, series) for block in refs])
    sample = Panel.from_blocks(parts)
    return sample.take(np.argsort(sample.key))


def _sample_block(block: pa.Table, config: Config, series: int) -> pa.Table:
    return sample_of(Panel.from_arrow(block), config, series).to_arrow()
