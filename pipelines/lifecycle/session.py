"""The frame of every task's run: Ray, MLflow and a folder at the start, and publishing at the end."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any

from ... import __version__
from ..cluster import connect
from ..core import storage
from ..core.config import Config
from ..core.run import Run
from ..ingest.survey import Survey
from ..publish import FORMAT_VERSION, open_run, prune, publish, run_folder
from ..readers.source import Source
from ..tracking.tracker import Tracker, track


def folder_of(run: Run[Config], *parts: str) -> str:
    return storage.join(run_folder(run.config.output, run.id), *parts)


@contextmanager
def session(run: Run[Config], kind: str) -> Iterator[Tracker]:
    """Ray, an MLflow run, and a run folder that is removed again unless it is published."""
    with ExitStack() as stack:
        run.say("Starting Ray")
        tracker = stack.enter_context(track(run.config, kind))
        stack.enter_context(connect(run.config))
        stack.enter_context(open_run(run.config.output, run.id))
        run.seconds["start"] = round(run.elapsed, 2)
        yield tracker


def log_run(tracker: Tracker, run: Run[Config], kind: str, source: Source, survey: Survey) -> None:
    """What every kind of run tells MLflow."""
    tracker.log(
        parameters=run.config.without_credentials() | {"origin_time": survey.origin_time, "series": survey.series},
        tags={"mlflow.runName": f"{kind} {survey.origin_label}", "run_id": run.id},
        metrics={f"seconds_{stage}": spent for stage, spent in run.seconds.items()} | {"seconds": run.elapsed},
    )
    tracker.log_input(source.fingerprint)


def base_manifest(run: Run[Config], source: Source, survey: Survey, rows: Mapping[str, int]) -> dict[str, Any]:
    """What every task's manifest holds. `rows` counts those of each table."""
    return {
        "format_version": FORMAT_VERSION,
        "nightcast_version": __version__,
        "run_id": run.id,
        "origin": survey.origin_time,
        "origin_step": survey.origin,
        "frequency": survey.calendar.frequency,
        "as_of": run.as_of,
        "degraded": run.faults,
        "warnings": run.warnings,
        "rows": {"input": survey.rows, **rows},
        "repairs": survey.repairs,
        "config": run.config.without_credentials(),
        "input_fingerprint": source.fingerprint,
        "seconds": run.seconds,
    }


def finish(run: Run[Config], tracker: Tracker, manifest: dict[str, Any], report: Callable[[], str]) -> bool:
    """Write the report, publish the run and remove old ones. Returns whether it has become the latest."""
    if tracker.failure:
        run.degrade(f"MLflow failed, so tonight is not fully tracked: {tracker.failure}")
    with run.stage("report"):
        page = report()
        storage.write_bytes(folder_of(run, "report.html"), page.encode())
        tracker.log_text("report.html", page)
    is_latest = publish(run.config.output, manifest | {"degraded": run.faults, "seconds": run.seconds})
    try:
        prune(run.config.output, run.config.keep_runs)
    except OSError as error:
        run.warn(f"Old runs could not be removed: {error}")
    return is_latest
