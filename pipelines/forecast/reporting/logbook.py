"""What a night tells MLflow. Nights, models and trials use the same names for the same things."""

import re

from ....models.registry import BASELINE
from ...lifecycle.session import log_run
from ...tracking.tracker import Tracker
from ..forecaster import FORECASTER
from ..outcome import Outcome
from ..selection.challenger import Challenger


def log_night(tracker: Tracker, outcome: Outcome) -> None:
    run, manifest = outcome.run, outcome.manifest()
    log_run(tracker, run, "night", outcome.data.source, outcome.data.survey)
    if outcome.choice.challenger:
        log_challenger(tracker, outcome.choice.challenger)
    live = {f"live_{name}": score for name, score in manifest["live"].items()}
    live |= _by_level("live_", manifest["live_by_level"])
    tags = {name: manifest[name] for name in ("decision", "promoted", "model_version")}
    tags["outcome"] = "degraded" if run.faults else "published"
    tags["mlflow.note.content"] = "\n\n".join([manifest["decision"], *run.faults])
    tracker.log(metrics=live | {f"series_{status}": count for status, count in outcome.statuses.items()}, tags=tags)


def log_challenger(tracker: Tracker, challenger: Challenger) -> None:
    """Its scores, and a child run for each model."""
    setup, baseline = challenger.setup, challenger.scores(BASELINE)
    tracker.log(metrics=challenger.scores(FORECASTER) | {f"baseline_{key}": baseline[key] for key in ("mase", "sql")})
    tracker.log(metrics=_by_level("", challenger.forecaster.sums.scores))
    for name in setup.candidates:
        scores, result = challenger.scores(name), challenger.results.get(name)
        if result and result.is_untried:  # an optional learner, for which there was no time
            continue
        parameters: dict[str, object] = {"model": name}
        metrics = scores | {"weight": challenger.forecaster.weights.get(name, 0)}
        if result:
            parameters |= setup.learners[name].parameters() | {"warm_start": name in setup.warm}
            metrics |= {"seconds": result.seconds, "loss": result.best_loss if result.curve else None}
        tracker.log_child(
            f"{name} {setup.survey.origin_label}",
            "model",
            failed=not scores,
            parameters=parameters,
            metrics=metrics,
            tags={"error": result.error} if result and result.error else {},
            curve=result.curve if result else (),
        )


def _by_level(prefix: str, scores: dict[str, dict[str, float | None]]) -> dict[str, float | None]:
    """A level's name holds the user's column names, and MLflow allows little punctuation in a metric's."""
    return {
        f"{prefix}{metric}/{re.sub(r'[^A-Za-z0-9_]+', '_', level)}"[:250]: score
        for level, each in scores.items()
        for metric, score in each.items()
    }
