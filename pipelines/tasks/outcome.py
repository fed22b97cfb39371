"""What a task's run came to, and how its manifest, MLflow and its report tell it."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.run import Run
from ..lifecycle.session import base_manifest, log_run
from ..readers.source import Source
from ..report.page import render_page
from ..tracking.champion import Champion
from ..tracking.tracker import Tracker
from .config import TaskConfig
from .model import BLEND, TaskModel
from .reading import Input

MOST_COUNTS = 12  # in the summary


@dataclass(frozen=True)
class TaskOutcome:
    run: Run[TaskConfig]
    source: Source
    data: Input
    champion: Champion[TaskModel]
    trained: bool
    rows: Mapping[str, int]  # by table
    counts: Mapping[str, int]  # of what the tables hold, by description
    mlflow_run_id: str | None
    is_latest: bool = False

    @property
    def summary(self) -> str:
        counts = [f"{count:,} {what}" for what, count in self.counts.items()]
        more = ", …" if len(counts) > MOST_COUNTS else "."
        return f"{self.data.survey.series:,} series; {', '.join(counts[:MOST_COUNTS])}{more}"

    def manifest(self) -> dict[str, Any]:
        model = self.champion.model
        return base_manifest(self.run, self.source, self.data.survey, self.rows) | {
            "task": model.task,
            "counts": self.counts,
            "mlflow_run_id": self.mlflow_run_id,
            "model_version": self.champion.version,
            "trained": self.trained,
            "weights": model.weights,
            "held_out": model.scores,
        }

    def log(self, tracker: Tracker) -> None:
        model = self.champion.model
        log_run(tracker, self.run, model.task, self.source, self.data.survey)
        tags = {"model_version": self.champion.version, "outcome": "degraded" if self.run.faults else "published"}
        tracker.log(metrics=model.scores[BLEND] if self.trained else {}, tags=tags)

    def report(self) -> str:
        run, model = self.run, self.champion.model
        sample = self.data.sample(model.shown_series, len(model.data.targets), run.config.seed)
        scores = ", ".join(f"{name.replace('_', ' ')} {score:.3f}" for name, score in model.scores[BLEND].items())
        return render_page(
            Path(__file__).with_name("report.html"),
            run,
            self.data.survey,
            self.manifest(),
            made=[self.summary],
            repairs=self.data.survey.repairs_made(),
            quality=[scores and f"On held-out data: {scores}.", model.judged_by],
            attention=[*run.faults, *run.warnings],
            sample=sample,
            model=model,
            blend=BLEND,
            pictures=model.charts(sample),
        )
