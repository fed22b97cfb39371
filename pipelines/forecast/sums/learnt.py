"""What the backtest showed of sums, as a forecaster stores it."""

from dataclasses import dataclass, field

from ..config import ForecastConfig

SERIES = "series"  # the level that sums nothing


@dataclass(frozen=True)
class Sums:
    weights: dict[str, float] = field(default_factory=dict)  # of the members, in a total's own forecast
    spreads: dict[str, list[float]] = field(default_factory=dict)  # by level: the two numbers that `spread` describes
    scores: dict[str, dict[str, float | None]] = field(default_factory=dict)  # by level

    def mismatch(self, config: ForecastConfig) -> str | None:
        asked = [*map(grouping_name, config.totals), *map(steps_name, config.cumulative)]
        missing = [name for name in asked if name not in self.spreads]
        return f"it has not learnt the sums of the level `{missing[0]}`" if missing else None


def grouping_name(columns: list[str]) -> str:
    return f"by {' and '.join(sorted(set(columns)))}" if columns else "grand total"


def steps_name(steps: int) -> str:
    return f"first {steps} steps"
