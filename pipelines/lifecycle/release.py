"""Publishing a night that the audit has held, once a person has looked at it."""

from datetime import UTC, datetime

from ..core.config import Config
from ..core.credentials import redact
from ..core.errors import InputError
from ..core.progress import Say
from ..core.run import Run
from ..core.words import moment
from ..publish import Manifest, amend, held_runs, latest_manifest, make_latest, stamp_report, withdraw_notice
from ..tracking.champion import crown, mark_promoted
from ..tracking.tracker import track
from .session import degrade_if_untracked, deliver_run


def release_run(config: Config, run_id: str | None, say: Say) -> Run[Config]:
    """The run that is named, or else the newest. The result holds only the faults of releasing it."""
    held = _chosen(config, run_id)
    run = Run(config, say=say, id=held["run_id"])
    manifest: Manifest = held | {"held": [], "released": held["held"]}
    make_latest(config.output, manifest)
    say(f"Published the run {run.id}, with its origin at {manifest['origin']}")
    deliver_run(run, manifest, is_latest=True)
    with track(config, "release") as tracker:
        tracker.log(tags={"run_id": run.id})
        if manifest["promoted"] and manifest["model_version"]:
            mark_promoted(tracker, manifest["model_version"], True)
            crown(tracker, manifest["model_version"], None)
        if manifest["mlflow_run_id"]:
            tracker.log(tags={"outcome": "released"}, run_id=manifest["mlflow_run_id"])
    degrade_if_untracked(run, tracker)
    with run.despite("The reports do not show the release"):
        withdraw_notice(config.output)
        sentence = f"This run was released at {moment(datetime.now(UTC))}, and so is no longer held."
        stamp_report(config.output, run.id, "release", " ".join([sentence, *run.faults]))
    if run.faults:
        amend(config.output, manifest | {"degraded": [*manifest["degraded"], *run.faults]})
    return run


def _chosen(config: Config, run_id: str | None) -> Manifest:
    held = {manifest["run_id"]: manifest for manifest in held_runs(config.output)}
    if not held:
        raise InputError(f"{redact(config.output)} has no held run, so there is nothing to release.")
    if run_id:
        if run_id not in held:
            raise InputError(f"No held run is called `{run_id}`. The newest are {', '.join([*held][-3:])}.")
        return held[run_id]
    newest = max(held)
    latest = latest_manifest(config.output)
    if latest and latest["run_id"] > newest:
        raise InputError(
            f"A run has been published since the last one was held. To go back to that one, give --run {newest}."
        )
    return held[newest]
