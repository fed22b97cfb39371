"""What a night's stages returned. Its manifest, tracking, report and summary are made from this."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

from ...models.registry import BASELINE
from ..core.run import Run
from ..lifecycle.session import base_manifest
from ..tracking.champion import Champion
from .config import ForecastConfig
from .forecaster import FORECASTER, TrainedForecaster
from .metrics import for_json
from .monitor import Live
from .predict import Findings
from .reading import Input
from .selection.challenger import Challenger


@dataclass(frozen=True)
class Choice:
    """Which forecaster is published tonight, and why."""

    champion: Champion[TrainedForecaster]
    reason: str
    challenger: Challenger | None = None
    promoted: bool = False


@dataclass(frozen=True)
class Outcome:
    run: Run[ForecastConfig]
    data: Input
    live: Live | None
    widening: float
    choice: Choice
    rows: Counter[str]  # by table
    findings: Findings
    mlflow_run_id: str | None
    is_latest: bool = False

    @property
    def statuses(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (status, *_), count in self.findings.statuses.items():
            counts[status] += count
        return counts

    def manifest(self) -> dict[str, Any]:
        champion, challenger = self.choice.champion, self.choice.challenger
        return base_manifest(self.run, self.data.source, self.data.survey, self.rows) | {
            "statuses": dict(self.statuses),
            "mlflow_run_id": self.mlflow_run_id,
            "model_version": champion.version,
            "weights": champion.model.weights,
            "mean_weights": champion.model.mean_weights,
            "interval_widening": self.widening,
            "spikes": self.findings.spikes,
            "trained": challenger is not None,
            "promoted": self.choice.promoted,
            "decision": self.choice.reason,
            "backtest": challenger.scores(FORECASTER) if challenger else {},
            "baseline": challenger.scores(BASELINE) if challenger else {},
            "backtest_by_level": challenger.forecaster.sums.scores if challenger else {},
            "live_by_level": self.live.by_level if self.live else {},
            "live": for_json(self.live.scores() if self.live else {}),
        }
