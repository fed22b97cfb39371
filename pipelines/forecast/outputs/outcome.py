"""What a night's stages returned, and how its manifest and MLflow tell it, with the same names for the same things."""

import re
from collections import Counter
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

from ....models.registry import BASELINE, PRETRAINED
from ...core.run import Run
from ...lifecycle.session import base_manifest, log_run
from ...tracking.champion import Champion
from ...tracking.tracker import Tracker
from ..forecaster.trained import FORECASTER, TrainedForecaster
from ..inputs.config import ForecastConfig
from ..inputs.reading import Input
from ..learning.challenger import Challenger
from ..members.pretrained import PretrainedMember
from .comparison import Comparison, scores_by_column
from .edit_scores import EditScores
from .gains import NetworkGain, network_gains
from .monitor import Live, Scores
from .predictor import Findings


@dataclass(frozen=True)
class Choice:
    """Which forecaster is published tonight, and why."""

    champion: Champion[TrainedForecaster]
    reason: str
    challenger: Challenger | None = None
    promoted: bool = False

    @cached_property
    def networks(self) -> dict[str, NetworkGain]:
        """Those of tonight's training, whether or not it has made the champion."""
        return networks_of(self.challenger) if self.challenger else {}


def networks_of(challenger: Challenger) -> dict[str, NetworkGain]:
    return network_gains(challenger.backtest, challenger.setup.learners, challenger.results)


@dataclass(frozen=True)
class Outcome:
    run: Run[ForecastConfig]
    data: Input
    live: Live | None
    widening: float
    choice: Choice
    rows: Counter[str]  # by table
    findings: Findings
    comparisons: list[Comparison]
    edit_scores: EditScores | None
    mlflow_run_id: str | None
    is_latest: bool = False

    @property
    def statuses(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for (status, *_), count in self.findings.statuses.items():
            counts[status] += count
        return counts

    def manifest(self) -> dict[str, Any]:
        champion = self.choice.champion
        challenger = self.choice.challenger
        return base_manifest(self.run, self.data.source, self.data.survey, self.rows) | {
            "statuses": dict(self.statuses),
            "mlflow_run_id": self.mlflow_run_id,
            "model_version": champion.version,
            "weights": champion.model.weights,
            "mean_weights": champion.model.mean_weights,
            PRETRAINED: self._pretrained(),
            "interval_widening": self.widening,
            "spikes": self.findings.spikes,
            "stockouts": self.findings.lost.for_manifest() if self.findings.lost else None,
            "trained": challenger is not None,
            "promoted": self.choice.promoted,
            "decision": self.choice.reason,
            "backtest": challenger.scores(FORECASTER) if challenger else {},
            "baseline": challenger.scores(BASELINE) if challenger else {},
            "networks": {name: asdict(each) for name, each in self.choice.networks.items()},
            "backtest_by_level": challenger.forecaster.sums.scores if challenger else {},
            "live_by_level": self.live.by_level if self.live else {},
            "live": self.live.scores if self.live else {},
            "compared": scores_by_column(self.comparisons),
            "edit_scores": self.edit_scores.counts if self.edit_scores else {},
            "live_corrected": self.live.corrected if self.live else {},
            "settled_through": self.live.settled_through if self.live else None,
        }

    def _pretrained(self) -> dict[str, Any] | None:
        member = self.choice.champion.model.working_members.get(PRETRAINED)
        if not isinstance(member, PretrainedMember):
            return None
        statuses = self.findings.statuses
        return {
            "source": member.pin.source,
            "revision": member.pin.revision,
            "context_length": member.context_length,
            "forecasts": sum(count for (_, _, model), count in statuses.items() if model.endswith(PRETRAINED)),
        }


def log_night(tracker: Tracker, outcome: Outcome) -> None:
    run = outcome.run
    manifest = outcome.manifest()
    log_run(tracker, run, "night", outcome.data.source, outcome.data.survey)
    if outcome.choice.challenger:
        log_challenger(tracker, outcome.choice.challenger, outcome.choice.networks)
    log_comparisons(tracker, outcome.comparisons)
    if outcome.live and not run.holds:
        _log_corrections(tracker, outcome.live)
    live = _live_metrics(manifest["live"]) | _by_level("live_", manifest["live_by_level"])
    live |= {f"edit_scores/{name}": count for name, count in manifest["edit_scores"].items()}
    tags = {name: manifest[name] for name in ("decision", "promoted", "model_version")}
    tags["outcome"] = run.outcome
    tags["mlflow.note.content"] = "\n\n".join([*run.holds, manifest["decision"], *run.faults])
    tracker.log(metrics=live | {f"series_{status}": count for status, count in outcome.statuses.items()}, tags=tags)


def log_comparisons(tracker: Tracker, comparisons: list[Comparison]) -> None:
    for each in comparisons:
        name = f"{each.source}_beside/{each.column}"
        tracker.log(metrics={f"{name}/{metric}": score for metric, score in each.scores.items()})


def _live_metrics(scores: Scores) -> Scores:
    return {f"live_{name}": score for name, score in scores.items()}


def _log_corrections(tracker: Tracker, live: Live) -> None:
    """In the earlier nights' own runs, whose metrics keep their former values as history."""
    for night in live.earlier:
        if night["origin"] in live.corrected and night["mlflow_run_id"]:
            tracker.amend(night["mlflow_run_id"], _live_metrics(live.corrected[night["origin"]]))


def log_challenger(tracker: Tracker, challenger: Challenger, networks: dict[str, NetworkGain]) -> None:
    """Its scores, and a child run for each model and compared column."""
    setup = challenger.setup
    baseline = challenger.scores(BASELINE)
    figures = {name: asdict(each) for name, each in networks.items()}
    endings = {name: each.pop("training") for name, each in figures.items()}
    tracker.log(metrics=challenger.scores(FORECASTER) | {f"baseline_{key}": baseline[key] for key in ("mase", "sql")})
    tracker.log(
        metrics=_by_level("", challenger.forecaster.sums.scores)
        | {f"{key}/{name}": figure for name, each in figures.items() for key, figure in each.items()},
        tags={f"training/{name}": ending for name, ending in endings.items()},
    )
    for name in dict.fromkeys([*setup.members, *challenger.forecaster.members, *challenger.backtests]):
        if name == FORECASTER:
            continue
        scores = challenger.scores(name)
        result = challenger.results.get(name)
        error = (result.error if result else None) or challenger.backtest.dropouts.get(name)
        if result and result.is_untried:  # an optional learner, for which there was no time
            continue
        parameters: dict[str, object] = {"model": name}
        metrics = scores | figures.get(name, {}) | {"weight": challenger.forecaster.weights.get(name, 0)}
        if result:
            parameters |= setup.learners[name].all_settings() | {"warm_start": name in setup.warm}
            metrics |= {"seconds": result.seconds, "loss": result.best_loss if result.curve else None}
        tracker.log_child(
            f"{name} {setup.survey.origin_label}",
            "model",
            failed=not scores,
            parameters=parameters,
            metrics=metrics,
            tags={key: text for key, text in {"error": error, "training": endings.get(name)}.items() if text},
            curve=result.curve if result else (),
        )


def _by_level(prefix: str, scores: dict[str, dict[str, float | None]]) -> dict[str, float | None]:
    """A level's name holds the user's column names, and MLflow allows little punctuation in a metric's."""
    return {
        f"{prefix}{metric}/" + re.sub(r"\W+", "_", level): score
        for level, each in scores.items()
        for metric, score in each.items()
    }
