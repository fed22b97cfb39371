"""The frame of every task's run: Ray, MLflow and a folder at the start, and publishing at the end."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ... import __version__
from ..cluster import connect
from ..core import storage
from ..core.config import Config
from ..core.errors import one_line
from ..core.run import Run
from ..ingest.survey import Survey
from ..publish import (
    FORMAT_VERSION,
    DamagedRunWarning,
    amend,
    is_short_of_room,
    manifests,
    open_run,
    prune,
    publish,
    run_folder,
)
from ..publish.delivery import deliver
from ..readers.source import Source
from ..tracking.champion import prune_versions
from ..tracking.tracker import Tracker, track
from .alerts import alert, alerting

UNTRACKED = "MLflow failed, so tonight is not fully tracked"
DISK_IS_FULL = re.compile("No space left on device|Disk quota exceeded|database or disk is full")


def folder_of(run: Run[Config], *parts: str) -> str:
    return storage.join(run_folder(run.config.output, run.id), *parts)


@contextmanager
def session(run: Run[Config], kind: str) -> Iterator[Tracker]:
    """Ray, an MLflow run, and a run folder that is removed again unless it is published."""
    with ExitStack() as stack:
        run.say("Starting Ray")
        stack.enter_context(alerting(run.config, run.id))
        # `finish` names each damaged run once.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=DamagedRunWarning))
        is_cramped = _make_room(run.config)  # first, as MLflow may need room on the same disk
        tracker = stack.enter_context(track(run.config, kind))
        stack.enter_context(_clearing_up(run, tracker, also_before=is_cramped))
        stack.enter_context(connect(run.config))
        stack.enter_context(open_run(run.config.output, run.id))
        run.seconds["start"] = round(run.elapsed, 2)
        yield tracker
    if tracker.failure and not any(fault.startswith(UNTRACKED) for fault in run.faults):
        run.warn(f"{UNTRACKED}: {tracker.failure}")  # not every run calls `finish`, and closing may fail after it
    if run.faults and (undelivered := alert(run.config, "degraded", run.faults, run.id)):
        run.warn(undelivered)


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
        "input_version": source.version,
        "seconds": run.seconds,
    }


def finish(run: Run[Config], tracker: Tracker, manifest: dict[str, Any], report: Callable[[], str]) -> bool:
    """Write the report, publish and deliver the run, and remove old ones. Returns whether it has become the latest."""
    _report(run, tracker, report)
    manifest = manifest | {"degraded": run.faults, "seconds": run.seconds}
    is_latest = publish(run.config.output, manifest)
    # The other tasks read the same config, and its `deliver` is about forecasts.
    if run.config.deliver and tracker.kind == "night" and not _deliver(run, manifest, is_latest=is_latest):
        _report(run, tracker, report)
        with run.despite("The manifest does not show the failed delivery"):
            amend(run.config.output, manifest)
    _tidy(run, tracker)
    return is_latest


def _report(run: Run[Config], tracker: Tracker, report: Callable[[], str]) -> None:
    _degrade_if_untracked(run, tracker)  # first, so that the report shows it
    with run.stage("report"), run.despite("The report could not be written"):
        page = report()
        storage.write_bytes(folder_of(run, "report.html"), page.encode())
        tracker.log_text("report.html", page)
    _degrade_if_untracked(run, tracker)
    if run.faults:
        tracker.log(tags={"outcome": "degraded"})


def _degrade_if_untracked(run: Run[Config], tracker: Tracker) -> None:
    if tracker.failure and not any(fault.startswith(UNTRACKED) for fault in run.faults):
        run.degrade(f"{UNTRACKED}: {tracker.failure}")


def _deliver(run: Run[Config], manifest: dict[str, Any], *, is_latest: bool) -> bool:
    """Returns whether no delivery has failed."""
    with run.stage("deliver", "Delivering"):
        receipts = list(deliver(run.config, manifest, is_latest=is_latest))
    for receipt in receipts:
        if receipt.outcome == "failed":
            run.degrade(receipt.text)
        elif receipt.outcome == "held back":
            run.warn(receipt.text)
        else:
            run.say(receipt.text.removesuffix("."))
    return all(receipt.outcome != "failed" for receipt in receipts)


def _make_room(config: Config) -> bool:
    """Remove old runs before a new one needs their room. Returns whether the disk was short of it.

    If so, the run that would go once tonight's is published goes now.
    """
    is_cramped = False
    with suppress(Exception):  # whatever stops this also stops the run, or `_tidy`, and is explained there
        prune(config.output, config.keep_runs)
        is_cramped = is_short_of_room(config.output)
        if is_cramped and config.keep_runs:
            prune(config.output, max(config.keep_runs - 1, 1))
    return is_cramped


@contextmanager
def _clearing_up(run: Run[Config], tracker: Tracker, *, also_before: bool) -> Iterator[None]:
    """A night that fails may have registered a version, so failures would fill the disk if they removed none."""
    if also_before:
        _tidy(run, tracker)
    try:
        yield
    except Exception as error:
        _tidy(run, tracker)
        if DISK_IS_FULL.search(str(error)):
            error.add_note("A disk is full. Free some room; if it holds `output`, setting a lower `keep_runs` does.")
        raise


def _tidy(run: Run[Config], tracker: Tracker) -> None:
    output = run.config.output
    keep = run.config.keep_runs
    try:
        for run_id in prune(output, keep):
            run.warn(f"The manifest of {run_folder(output, run_id)} is damaged, so that run is ignored. Remove it.")
        if keep and not tracker.failure:
            prune_versions(tracker, keep, {manifest.get("model_version") for manifest in manifests(output)})
    except Exception as error:
        run.warn(f"Old runs or model versions could not be removed: {one_line(error)}")
