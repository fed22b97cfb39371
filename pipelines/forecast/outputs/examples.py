"""Which series the report draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.panel import Panel
from ...core.words import percent
from ..forecaster.trained import FORECASTER
from ..learning.backtest import Backtest
from .monitor import Live

EACH = 3


@dataclass(frozen=True)
class Example:
    series: int  # its place in the sample
    target: int
    note: str


def choose_examples(sample: Panel, backtest: Backtest | None, live: Live | None) -> list[Example]:
    """The typical and the worst, by tonight's backtest or else by live error. With neither, the first few."""
    points, where = pd.DataFrame(columns=["mase", "error", "size"], dtype=float), "in the backtest"
    if backtest:
        terms = backtest.terms(backtest.forecasts[FORECASTER])
        points = pd.DataFrame({"mase": terms["mase"], "error": terms["mae"], "size": terms["total"]})
        points = points.groupby([backtest.series, backtest.target]).mean()
    elif live:
        seen, where = live.news, "in earlier forecasts"
        points = pd.DataFrame(
            {"mase": seen["scaled_error"], "error": seen["error"].abs(), "size": seen["actual"].abs()}
        )
        points = points.groupby([seen["series"], seen["channel"]]).mean()
    ranked = list(points.dropna().sort_values("mase").itertuples(name=None))
    if not ranked:
        observed = np.argwhere(sample.sum_by_series(~np.isnan(sample.targets)))[: 2 * EACH]
        return [Example(int(series), int(target), "") for series, target in observed]
    count = min(EACH, len(ranked) // 2)
    worst, rest = ranked[::-1][:count], ranked[: len(ranked) - count]
    middle = max(0, min(len(ranked) // 2 - 1, len(rest) - EACH))
    return [
        Example(int(series), int(target), f"{kind}: off by {_share(error, size)} (MASE {mase:.2f}) {where}")
        for kind, chosen in {"Typical": rest[middle : middle + EACH], "Worst by MASE": worst}.items()
        for (series, target), mase, error, size in chosen
    ]


def _share(error: float, size: float) -> str:
    return percent(error / size) if size else f"{error:.3g}"
