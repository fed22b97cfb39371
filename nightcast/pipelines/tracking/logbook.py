"""What a run tells MLflow. Nights, models and trials use the same names for the same things."""

from nightcast.pipelines.forecasting.member import BASELINE
from nightcast.pipelines.night import Night
from nightcast.pipelines.selection.challenger import Challenger
from nightcast.pipelines.tracking.tracker import Tracker


def log_run(tracker: Tracker, night: Night, kind: str) -> None:
    """What every kind of run records."""
    keys = night.public_config() | {"origin_time": night.origin, "series": night.survey.series}
    tags = {"mlflow.runName": f"{kind} {night.short_origin}", "run_id": night.run_id}
    baseline = {
        f"baseline_{name}": score for name, score in night.backtest_scores(BASELINE).items() if name in ("mase", "sql")
    }
    seconds = {f"seconds_{stage}": spent for stage, spent in night.seconds.items()}
    tracker.log(
        parameters=keys, tags=tags, metrics=night.backtest_scores() | baseline | seconds | {"seconds": night.elapsed}
    )
    tracker.log_input(night.source.fingerprint)
    if night.challenger:
        _log_models(tracker, night, night.challenger)


def log_night(tracker: Tracker, night: Night) -> None:
    log_run(tracker, night, "night")
    manifest = night.manifest()
    live = {f"live_{name}": score for name, score in (night.live.scores() if night.live else {}).items()}
    tags = {name: manifest[name] for name in ("decision", "promoted", "model_version")}
    tags["outcome"] = "degraded" if night.faults else "published"
    tags["mlflow.note.content"] = "\n\n".join([manifest["decision"], *night.faults])
    tracker.log(metrics=live | {f"series_{status}": count for status, count in night.statuses.items()}, tags=tags)


def _log_models(tracker: Tracker, night: Night, challenger: Challenger) -> None:
    courses = {course.member.name: course for course in challenger.syllabus.courses}
    for name in dict.fromkeys([*night.config.models, BASELINE]):
        scores, result = night.backtest_scores(name), challenger.results.get(name)
        parameters: dict[str, object] = {"model": name}
        metrics = scores | {"weight": challenger.forecaster.weights.get(name, 0)}
        if result:
            parameters |= courses[name].parameters() | {"warm_start": name in challenger.syllabus.warm}
            metrics |= {"seconds": result.seconds, "loss": result.best_loss if result.curve else None}
        tracker.log_child(
            f"{name} {night.short_origin}",
            "model",
            failed=not scores,
            parameters=parameters,
            metrics=metrics,
            tags={"error": result.error} if result and result.error else {},
            curve=result.curve if result else (),
        )
