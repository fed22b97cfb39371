"""Guessing the columns that must be neither a target nor an input: other forecasts, and a stock-out flag."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from ..core.data_config import DataConfig
from ..readers.cells.names import words
from ..readers.cells.numbers import TRUTH_WORDS
from .covariates import FORECAST_WORDS, PRICE_WORDS, is_covariate_name, is_demand_name, is_weather_name

IN_USE_WORDS = {"today", "todays", "current", "existing", "legacy", "old", "system", "erp", "manual"}
OUT_OF_STOCK = re.compile(r"(is|was)?out|.*(outofstock|stock(ed)?out|soldout|nostock).*")  # of a name's words, joined
IN_STOCK = re.compile(r"(is|was)?(instock|available|onshelf)(flag)?")
FLAG_TEXTS = {"", "0", "1", "0.0", "1.0", *TRUTH_WORDS}
NAMED_LEVEL = 2  # times above or below a target's, for a column that is named as a forecast, or is known ahead
UNNAMED_LEVEL = 1.3
LEAST_CORRELATION = 0.5
LEAST_SIDE = 0.1  # of the misses that are too high, and too low. A part of the target is never above it


@dataclass(frozen=True)
class Carried:
    compared: dict[str, str] = field(default_factory=dict)  # the target that each column forecasts
    stockouts: list[str] = field(default_factory=list)
    in_stock: list[str] = field(default_factory=list)  # flags that say the opposite

    @property
    def names(self) -> list[str]:
        return [*self.compared, *self.stockouts, *self.in_stock]

    def keys(self, targets: list[str]) -> tuple[dict[str, Any], list[str]]:
        """With notes on them. A forecast is left out if its name would set it beside another target than its own."""
        listed = [name for name, target in self.compared.items() if target_among(name, targets) == target]
        notes = [
            f"{name} looks like another forecast of {target}, so it is no input and no target. "
            + (
                "It is scored beside Nightcast's. If it is something else, move it from `compare`."
                if name in listed
                else f"To score it, put {target} into its name and list it under `compare`."
            )
            for name, target in self.compared.items()
        ]
        notes += [
            f"{name} looks like an in-stock flag. `data.stockout` takes its opposite, so add a column with that."
            for name in self.in_stock
            if not self.stockouts
        ]
        return {"stockout": next(iter(self.stockouts), None), "compare": listed}, notes


def guess_carried(
    columns: Mapping[str, pa.Array], numbers: Mapping[str, np.ndarray], measured: Sequence[str], ahead: Sequence[str]
) -> Carried:
    """Of one table. The `measured` columns may be targets, and those `ahead` go on after the first of them ends."""
    targets = [name for name in measured if name not in ahead and not is_forecast_name(name)]
    demands = list(filter(is_demand_name, targets))
    compared = {}
    for name in numbers:
        if is_forecast_name(name):
            likely = [each for each in targets if could_forecast(name, numbers[name], each, numbers[each])]
        elif is_demand_name(name) or is_covariate_name(name) or name in targets[:1]:
            continue
        elif name in ahead or IN_USE_WORDS & set(words(name)):
            likely = [each for each in demands or targets[:1] if _follows(numbers[name], numbers[each], NAMED_LEVEL)]
        else:
            likely = [each for each in demands if _is_smoothed(numbers[name], numbers[each])]
        if likely:
            compared[name] = target_among(name, [_nearest(numbers, name, likely), *likely])
    return Carried(compared, *stock_flags(columns))


def stock_flags(columns: Mapping[str, pa.Array]) -> tuple[list[str], list[str]]:
    """Those that are set when stock has run out, and those that are set while it has not."""

    def is_flag(name: str) -> bool:
        return {str(value).strip().lower() for value in columns[name].drop_null().unique().to_pylist()} <= FLAG_TEXTS

    out = [name for name in columns if OUT_OF_STOCK.fullmatch("".join(words(name))) or "oos" in words(name)]
    available = [name for name in columns if IN_STOCK.fullmatch("".join(words(name)))]
    return list(filter(is_flag, out)), list(filter(is_flag, available))


def target_among(name: str, targets: list[str]) -> str:
    """The one that a config would set the column beside."""
    return DataConfig.model_construct(targets=targets).target_compared(name)


def is_forecast_name(name: str) -> bool:
    return bool(FORECAST_WORDS & set(words(name)))


def could_forecast(name: str, values: np.ndarray, target: str, actual: np.ndarray) -> bool:
    """Of a column that is named as a forecast. It may be that of the weather or of a price, and then is an input."""
    if is_weather_name(name) != is_weather_name(target) or PRICE_WORDS & set(words(name)) - set(words(target)):
        return False
    return _has_level(values, actual, NAMED_LEVEL)


def _has_level(values: np.ndarray, actual: np.ndarray, within: float) -> bool:
    """The two need not share their rows."""
    ours, theirs = (np.ma.masked_invalid(np.abs(each)).mean() for each in (values, actual))
    return bool(theirs / within <= ours <= theirs * within)


def _shared(values: np.ndarray, actual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    is_shared = np.isfinite(values) & np.isfinite(actual)
    return values[is_shared], actual[is_shared]


def _follows(values: np.ndarray, actual: np.ndarray, within: float) -> bool:
    """Whether it has the target's level, and rises and falls with it."""
    values, actual = _shared(values, actual)
    if len(values) < 2 or not (np.ptp(values) and np.ptp(actual)):
        return False
    return _has_level(values, actual, within) and bool(np.corrcoef(values, actual)[0, 1] >= LEAST_CORRELATION)


def _is_smoothed(values: np.ndarray, actual: np.ndarray) -> bool:
    """As a forecast is, and a second measure of the same thing is not: without the noise, and wrong either way."""
    if not _follows(values, actual, UNNAMED_LEVEL):
        return False
    values, actual = _shared(values, actual)
    misses = (values - actual)[values != actual]
    if not len(misses) or not LEAST_SIDE <= np.mean(misses > 0) <= 1 - LEAST_SIDE:
        return False
    noise = actual - values * np.abs(actual).sum() / np.abs(values).sum()
    return bool(abs(np.cov(noise, values)[0, 1]) < np.cov(noise, actual)[0, 1] / 2)


def _nearest(numbers: Mapping[str, np.ndarray], name: str, targets: Sequence[str]) -> str:
    return min(targets, key=lambda target: np.abs(np.subtract(*_shared(numbers[name], numbers[target]))).sum())
