"""What classification and clustering share: both put whole series into groups."""

from collections.abc import Callable, Sequence

import numpy as np

from ...models.tasks.series import bridged
from ..core.panel import Panel
from ..report.charts import Band, Chart, Line

AT_ONCE = 512  # series
MOST_CHARTS = 30


def per_series(function: Callable[[Panel], np.ndarray], panel: Panel) -> np.ndarray:
    """A row for each series, from a few of them at a time."""
    parts = np.array_split(np.arange(len(panel)), -(-len(panel) // AT_ONCE))
    return np.concatenate([function(panel.take(part)) for part in parts])


def group_charts(shapes: np.ndarray, groups: np.ndarray, titles: Sequence[str], targets: list[str]) -> list[Chart]:
    """Each group's typical one of the S×L×C shapes, in the target by which the groups differ most."""
    present = np.unique(groups)[:MOST_CHARTS]
    bands = np.array(
        [np.quantile([bridged(each) for each in shapes[groups == g]], [0.1, 0.5, 0.9], 0) for g in present]
    )
    target = int(bands[:, 1].var(0).mean(0).argmax())
    labels = [f"step {place + 1}" for place in range(shapes.shape[1])]
    return [
        Chart(
            f"{titles[group][:200]} · {targets[target]}",
            f"{np.sum(groups == group):,} series, standardised",
            labels,
            [Line("Median", "result", median)],
            [Band("Middle 80%", lower, upper)],
        )
        for group, (lower, median, upper) in zip(present, bands[..., target], strict=True)
    ]
