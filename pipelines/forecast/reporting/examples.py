"""Which series the report draws."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...core.panel import Panel
from ..forecaster import FORECASTER
from ..monitor import Live
from ..selection.backtest import Backtest

EACH = 3


@dataclass(frozen=True)
class Example:
    series: int  # its place in the sample
    target: int
    note: str


def choose_examples(sample: Panel, backtest: Backtest | None, live: Live | None) -> list[Example]:
    """The typical and the worst, by tonight's backtest or else by live error. With neither, the first few."""
    errors, source = pd.Series(dtype=float), "backtest"
    if backtest:
        errors = (
            backtest.terms(backtest.forecasts[FORECASTER])["mase"].groupby([backtest.series, backtest.target]).mean()
        )
    elif live:
        errors, source = live.points.groupby(["series", "channel"])["scaled_error"].mean(), "live"
    ranked = list(errors.dropna().sort_values().items())
    if not ranked:
        observed = np.argwhere(sample.sum_by_series(~np.isnan(sample.targets)))[: 2 * EACH]
        return [Example(int(series), int(target), "") for series, target in observed]
    count = min(EACH, len(ranked) // 2)
    worst, rest = ranked[::-1][:count], ranked[: len(ranked) - count]
    middle = max(0, min(len(ranked) // 2 - 1, len(rest) - EACH))
    return [
        Example(int(series), int(target), f"{kind}, {source} MASE {error:.2f}")
        for kind, chosen in {"Typical": rest[middle : middle + EACH], "Worst": worst}.items()
        for (series, target), error in chosen
    ]
