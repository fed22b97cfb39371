"""The record of one run as it goes, from which its manifest, tracking, report and summary are made."""

import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from nightcast import __version__
from nightcast.pipelines.config import Config
from nightcast.pipelines.forecasting.forecaster import FORECASTER
from nightcast.pipelines.forecasting.member import BASELINE
from nightcast.pipelines.forecasting.predict import Written
from nightcast.pipelines.ingest.source import Source
from nightcast.pipelines.ingest.survey import Survey
from nightcast.pipelines.metrics import METRICS, plain
from nightcast.pipelines.monitor import Live
from nightcast.pipelines.panel import Panel
from nightcast.pipelines.publish import FORMAT_VERSION, new_run_id, run_folder
from nightcast.pipelines.report.examples import Example
from nightcast.pipelines.selection.challenger import Challenger
from nightcast.pipelines.selection.gate import Decision
from nightcast.pipelines.storage import redact
from nightcast.pipelines.tracking.champion import Champion

Say = Callable[[str], None]


@dataclass
class Night:
    config: Config
    source: Source
    as_of: str | None
    say: Say
    started: float  # by time.monotonic
    run_id: str = field(default_factory=new_run_id)
    seconds: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)  # each makes the run degraded
    champion: Champion | None = None  # in the end, the forecaster that is published
    live: Live | None = None
    why: str = ""  # it trained, or did not
    challenger: Challenger | None = None
    decision: Decision | None = None
    mlflow_run_id: str | None = None
    is_latest: bool = False
    survey: Survey = field(init=False)
    sample: Panel = field(init=False)
    written: Written = field(init=False)
    examples: list[Example] = field(default_factory=list)

    @contextmanager
    def stage(self, name: str, doing: str | None = None) -> Iterator[None]:
        if doing:
            self.say(doing)
        began = time.monotonic()
        try:
            yield
        finally:
            self.seconds[name] = round(self.seconds.get(name, 0) + time.monotonic() - began, 2)

    @property
    def folder(self) -> str:
        return run_folder(self.config.output, self.run_id)

    @property
    def elapsed(self) -> float:
        return time.monotonic() - self.started

    @property
    def origin(self) -> str:
        return self.survey.calendar.timestamp(self.survey.origin).isoformat()

    @property
    def short_origin(self) -> str:
        return self.origin[:16].replace("T", " ").removesuffix(" 00:00")

    @property
    def statuses(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (status, _), count in self.written.statuses.items():
            counts[status] += count
        return counts

    def backtest_scores(self, model: str = FORECASTER) -> dict[str, float | None]:
        """Tonight's; empty if nothing was trained, or the model dropped out."""
        scores = self.challenger.forecaster.scorecard.models.get(model) if self.challenger else None
        return {name: scores[name] for name in METRICS} if scores else {}

    def public_config(self) -> dict[str, Any]:
        """Without credentials."""
        keys = self.config.model_dump(mode="json")
        keys["data"]["path"] = redact(keys["data"]["path"])
        return keys | {name: redact(keys[name]) for name in ("output", "tracking_uri")}

    def manifest(self) -> dict[str, Any]:
        assert self.champion
        return {
            "format_version": FORMAT_VERSION,
            "nightcast_version": __version__,
            "run_id": self.run_id,
            "origin": self.origin,
            "origin_step": self.survey.origin,
            "frequency": self.survey.calendar.frequency,
            "as_of": self.as_of,
            "degraded": self.faults,
            "warnings": self.warnings,
            "rows": {
                "input": self.survey.rows,
                "forecast": self.written.forecast_rows,
                "series": self.statuses.total(),
            },
            "statuses": dict(self.statuses),
            "repairs": self.survey.repairs,
            "config": self.public_config(),
            "input_fingerprint": self.source.fingerprint,
            "mlflow_run_id": self.mlflow_run_id,
            "model_version": self.champion.version,
            "weights": self.champion.forecaster.weights,
            "trained": self.challenger is not None,
            "promoted": bool(self.decision and self.decision.promoted),
            "decision": f"{self.why} {self.decision.reason if self.decision else ''}".strip(),
            "backtest": self.backtest_scores(),
            "baseline": self.backtest_scores(BASELINE),
            "live": plain(self.live.scores() if self.live else {}),
            "seconds": self.seconds,
        }
