"""The frame of every task's run: Ray, MLflow and a folder at the start, and publishing at the end."""

import secrets
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from ... import __version__
from ..cluster.connection import connect
from ..core import storage
from ..core.config import Config
from ..core.errors import one_line
from ..core.run import Run, started_at
from ..ingest.survey import Survey
from ..publish import (
    FORMAT_VERSION,
    REPORT,
    DamagedRunWarning,
    Notice,
    amend,
    complete_runs,
    is_short_of_room,
    open_run,
    post_notice,
    prune,
    publish,
    run_folder,
    withdraw_notice,
)
from ..publish.delivery import deliver
from ..readers.source import Source
from ..tracking.champion import prune_versions
from ..tracking.tracker import Tracker, track
from .alerts import alert, alerting

TO_RELEASE = "If that is as it should be, `nightcast release` publishes the run."
UNTRACKED = "MLflow failed, so tonight is not fully tracked"
SPARE_BYTES = 1 << 20  # room for a manifest and a report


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
    if (causes := [*run.holds, *run.faults]) and (untold := alert(run.config, run.outcome, causes, run.id)):
        run.warn(untold)


def log_run(tracker: Tracker, run: Run[Config], kind: str, source: Source, survey: Survey) -> None:
    """What every kind of run tells MLflow."""
    devices = {f"device/{stage}": device for stage, device in run.devices.items()}
    tracker.log(
        parameters=run.config.without_credentials() | {"origin_time": survey.origin_time, "series": survey.series},
        tags={"mlflow.runName": f"{kind} {survey.origin_label}", "run_id": run.id} | devices,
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
        "held": run.holds,
        "degraded": run.faults,
        "warnings": run.warnings,
        "rows": {"input": survey.rows, **rows},
        "repairs": survey.repairs,
        "config": run.config.without_credentials(),
        "config_file": run.config_file,
        "input_fingerprint": source.fingerprint,
        "input_version": source.version,
        "seconds": run.seconds,
        "devices": run.devices,
    }


def finish(run: Run[Config], tracker: Tracker, manifest: dict[str, Any], report: Callable[[], str]) -> bool:
    """Write the report, publish and deliver the run unless it is held, and remove old ones.

    Returns whether it has become the latest.
    """
    _report(run, tracker, report)
    manifest = manifest | {"degraded": run.faults, "seconds": run.seconds, "devices": run.devices}
    is_latest = publish(run.config.output, manifest)
    if run.holds:
        post_notice(run.config.output, Notice("held", started_at(run.id), [*run.holds, TO_RELEASE]))
    elif tracker.kind == "night":  # the other tasks read the same config, and its `deliver` is about forecasts
        deliver_run(run, manifest, is_latest=is_latest)
    if run.undelivered:
        with run.despite("The manifest does not show the failed delivery"):
            amend(run.config.output, manifest)
        _report(run, tracker, report)
    if is_latest:
        with run.despite("The notice of an unfinished night could not be removed"):
            withdraw_notice(run.config.output)
    _tidy(run, tracker)
    return is_latest


def _report(run: Run[Config], tracker: Tracker, report: Callable[[], str]) -> None:
    degrade_if_untracked(run, tracker)  # first, so that the report shows it
    with run.stage("report"), run.despite("The report could not be written"):
        page = report()
        storage.write_bytes(folder_of(run, REPORT), page.encode())
        tracker.log_text(REPORT, page)
    degrade_if_untracked(run, tracker)
    if run.faults:
        tracker.log(tags={"outcome": run.outcome})


def degrade_if_untracked(run: Run[Config], tracker: Tracker) -> None:
    if tracker.failure and not any(fault.startswith(UNTRACKED) for fault in run.faults):
        run.degrade(f"{UNTRACKED}: {tracker.failure}")


def deliver_run(run: Run[Config], manifest: dict[str, Any], *, is_latest: bool) -> None:
    if not run.config.deliver:
        return
    with run.stage("deliver", "Delivering"), _keeping_room(folder_of(run)):
        receipts = list(deliver(run.config, manifest, is_latest=is_latest))
    for receipt in receipts:
        if receipt.outcome == "failed":
            run.degrade(receipt.text)
            run.undelivered.append(receipt.text)
        elif receipt.outcome == "held back":
            run.warn(receipt.text)
        else:
            run.say(receipt.text.removesuffix("."))


@contextmanager
def _keeping_room(folder: str) -> Iterator[None]:
    """A delivery may fill the disk, and the manifest and the report must then still be able to say so."""
    with ExitStack() as stack:
        if storage.is_local(folder):
            with suppress(OSError):
                spare = stack.enter_context(tempfile.TemporaryFile(dir=storage.locate(folder)[1], buffering=0))
                spare.write(secrets.token_bytes(SPARE_BYTES))  # zeros would take no room on a disk that compresses
        yield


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
        if storage.DISK_IS_FULL.search(str(error)):
            error.add_note("Free some room. If that disk holds `output`, setting a lower `keep_runs` does.")
        raise


def _tidy(run: Run[Config], tracker: Tracker) -> None:
    output = run.config.output
    keep = run.config.keep_runs
    try:
        for run_id in prune(output, keep):
            run.warn(f"The manifest of {run_folder(output, run_id)} is damaged, so that run is ignored. Remove it.")
        if keep and not tracker.failure:
            prune_versions(tracker, keep, {manifest.get("model_version") for manifest in complete_runs(output)})
    except Exception as error:
        run.warn(f"Old runs or model versions could not be removed: {one_line(error)}")
