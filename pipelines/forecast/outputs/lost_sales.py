"""What stock-outs have cost over the history that was read: by series, and in all."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core.panel import Panel
from ...core.words import counted, percent
from ...ingest.survey import series_name
from ..forecaster.prediction import Prediction
from ..inputs.overview import EXAMPLES
from ..inputs.subtotals import is_subtotal

MOST_LISTED = 10


def lost_columns(panel: Panel, prediction: Prediction) -> dict[str, np.ndarray]:
    """For the `series` table. None without a stock-out flag."""
    if prediction.lost is None:
        return {}
    steps = panel.sum_by_series(panel.is_out).repeat(prediction.lost.shape[1])
    return {"out_of_stock": steps, "lost_sales": prediction.lost.ravel()}


class Loss(NamedTuple):
    lost: float
    sold: float
    steps: int
    series: str


@dataclass(frozen=True)
class LostSales:
    """Of the series that are no subtotals."""

    series: int  # that ran out
    steps: int
    lost: dict[str, float]  # by target
    sold: dict[str, float]
    largest: list[Loss]  # of the first target
    always_out: list[str]  # a few series that were never in stock

    @classmethod
    def of(cls, panel: Panel, prediction: Prediction, targets: Sequence[str]) -> "LostSales | None":
        if prediction.lost is None:
            return None
        is_part = ~is_subtotal(panel)
        steps = panel.sum_by_series(panel.is_out) * is_part
        lost = prediction.lost * is_part[:, None]
        sold = panel.sum_by_series(np.nan_to_num(panel.targets)) * is_part[:, None]
        in_stock = panel.sum_by_series(~panel.is_out & ~np.isnan(panel.targets).all(axis=1))
        largest = [each for each in np.argsort(-lost[:, 0])[:MOST_LISTED] if lost[each, 0] > 0]
        return cls(
            series=int(np.count_nonzero(steps)),
            steps=int(steps.sum()),
            lost=dict(zip(targets, lost.sum(axis=0).tolist(), strict=True)),
            sold=dict(zip(targets, sold.sum(axis=0).tolist(), strict=True)),
            largest=[Loss(lost[each, 0], sold[each, 0], steps[each], series_name(panel, each)) for each in largest],
            always_out=[series_name(panel, each) for each in np.flatnonzero((steps > 0) & (in_stock == 0))[:EXAMPLES]],
        )

    @classmethod
    def join(cls, blocks: Sequence["LostSales | None"]) -> "LostSales | None":
        parts = [part for part in blocks if part]
        if not parts:
            return None
        return cls(
            series=sum(part.series for part in parts),
            steps=sum(part.steps for part in parts),
            lost={target: sum(part.lost[target] for part in parts) for target in parts[0].lost},
            sold={target: sum(part.sold[target] for part in parts) for target in parts[0].sold},
            largest=sorted((each for part in parts for each in part.largest), reverse=True)[:MOST_LISTED],
            always_out=sorted(name for part in parts for name in part.always_out)[:EXAMPLES],
        )

    def for_manifest(self) -> dict[str, Any]:
        return {"series": self.series, "steps": self.steps, "lost": self.lost, "sold": self.sold}

    def summary(self) -> str:
        if not self.series:
            return "No series was out of stock in the history that was read."
        amounts = " and ".join(map(self._amount, list(self.lost)[:EXAMPLES]))
        return (
            f"In the history that was read, {self.series:,} series ran out of stock for {counted(self.steps, 'step')} "
            f"in all, and lost about {amounts}. The forecast is of demand."
        )

    def warnings(self) -> list[str]:
        if not self.always_out:
            return []
        return [
            f"Some series are out of stock at every step, such as {'; '.join(self.always_out)}. Nothing shows how far "
            "their demand is above their sales, so their forecast may be too low. "
            "Check that `data.stockout` is set only where stock ran out."
        ]

    def _amount(self, target: str) -> str:
        lost = self.lost[target]
        demand = lost + self.sold[target]
        share = f" ({percent(lost / demand)} of demand)" if demand >= lost > 0 else ""
        return f"{lost:,.{0 if lost >= 10 else 1}f} of {target}{share}"
