"""Submit the nightly job through Ray's Jobs API whenever it is due.

The scheduler keeps no state. The cluster's list of jobs and the output folder say what has been done, so it can be
restarted at any time, and two schedulers of one config submit each run once.
"""

import hashlib
import os
import shlex
import sys
import time
from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from pathlib import Path

from ray.exceptions import AuthenticationError
from ray.job_submission import JobStatus, JobSubmissionClient

from ..cluster.connection import NO_TOKEN
from ..cluster.environment import variables
from ..core.background import in_background
from ..core.config import Config
from ..core.config_file import holds_secret
from ..core.errors import InputError
from ..core.run import DEGRADED, HELD, started_at
from ..core.storage import redact
from ..publish import latest_manifest, read_notice
from .alerts import alert
from .timetable import Timetable

DEFAULT_ADDRESS = "http://127.0.0.1:8265"
POLL_SECONDS = 10.0
ANSWER_SECONDS = 120  # Ray sets no timeout, and a head that vanished mid-request would stop the schedule for good
FIRST_RETRY = timedelta(minutes=1)
LONGEST_RETRY = timedelta(minutes=30)
INPUT_AT_FAULT = 2  # the exit status that no retry would change


def serve(
    config_path: Path, config: Config, address: str | None, overrides: Sequence[str], say: Callable[[str], None]
) -> None:
    """Run until interrupted. A job that is running then goes on."""
    timetable = Timetable(config.schedule)
    command = entry_point(config_path, overrides)
    client = jobs_client(address)
    _require_same_files(client, config_path)
    say(f"Scheduling {config.name} at `{timetable.cron}`, {timetable.zone}.")
    scheduler = Scheduler(client, config, command, say)
    while True:
        scheduler.step(datetime.now(UTC))
        time.sleep(POLL_SECONDS)


def entry_point(config_path: Path, overrides: Sequence[str]) -> str:
    """What `nightcast run` would do here. Ray hands this to a shell, so every word is quoted."""
    for override in overrides:
        if holds_secret(override):
            key = override.partition("=")[0]
            raise InputError(
                f"--set {key} may hold credentials, and Ray logs each job's command. Put it in the config."
            )
    words = [sys.executable, "-m", "nightcast", "run", str(config_path.absolute())]
    words += [f"--set={override}" for override in overrides]
    return f"cd {shlex.quote(str(Path.cwd()))} && {shlex.join(words)}"


def jobs_client(address: str | None) -> JobSubmissionClient:
    """Ray finds the token by itself: in RAY_AUTH_TOKEN, RAY_AUTH_TOKEN_PATH or ~/.ray/auth_token."""
    joined = os.environ.get("RAY_ADDRESS", "")
    address = address or os.environ.get("RAY_API_SERVER_ADDRESS") or (joined if "http" in joined else DEFAULT_ADDRESS)
    address = address if "://" in address else f"http://{address}"
    try:
        if not address.startswith(("http://", "https://")):
            raise ConnectionError
        with variables({"RAY_API_SERVER_ADDRESS": address}):  # Ray would prefer the environment to the argument
            client = in_background(lambda: JobSubmissionClient(address)).result(ANSWER_SECONDS)
        in_background(client.list_jobs).result(ANSWER_SECONDS)
    except AuthenticationError:
        raise InputError(f"The Jobs API at {redact(address)} refused this client. {NO_TOKEN}") from None
    except (OSError, RuntimeError):
        raise InputError(
            f"No Ray Jobs API answers at {redact(address)}. Start one with `ray start --head`, "
            f"or give the address of its dashboard, such as {DEFAULT_ADDRESS}."
        ) from None
    return client


class Scheduler:
    def __init__(self, client: JobSubmissionClient, config: Config, command: str, say: Callable[[str], None]) -> None:
        self.client, self.config, self.command, self.say = client, config, command, say
        self.timetable = Timetable(config.schedule)
        # Runs overlap if they share an output, whatever their configs are called.
        self.prefix = f"nightcast-{hashlib.sha256(redact(config.output).encode()).hexdigest()[:8]}-"
        self.said = self.alerted = ""

    def step(self, now: datetime) -> None:
        """Submit a job if one is owed, and say what has changed."""
        try:
            state = in_background(lambda: self._advance(now)).result(ANSWER_SECONDS)
        except (OSError, RuntimeError, AuthenticationError, InputError) as error:
            state = f"Cannot go on for now, and will keep trying: {str(error) or 'no answer'}"
        if state != self.said:
            self.said = state
            self.say(redact(state))

    def _advance(self, now: datetime) -> str:
        jobs = [job for job in self.client.list_jobs() if (job.submission_id or "").startswith(self.prefix)]
        jobs.sort(key=lambda job: job.start_time or 0)
        due = self.timetable.last_due(now)  # of several missed times only the last matters: it reads all the data
        stem = f"{self.prefix}{due:%Y%m%dT%H%M%S}-"
        attempts = [job for job in jobs if str(job.submission_id).startswith(stem)]
        upcoming = f"The next run is at {self.timetable.show(self.timetable.next_due(now))}."

        if running := next((job for job in jobs if not job.status.is_terminal()), None):
            waiting = "" if running in attempts else f" The run of {self.timetable.show(due)} waits for it."
            return f"{running.submission_id} is running.{waiting}"
        if not attempts:
            return upcoming if self._finished_since(due) else self._submit(f"{stem}1")
        last = attempts[-1]
        if last.status != JobStatus.FAILED:
            return f"{last.submission_id} {last.status.value.lower()}. {upcoming}"
        if last.driver_exit_code == DEGRADED:
            return f"{last.submission_id} published, but degraded. {upcoming}"
        if last.driver_exit_code == HELD:
            return f"{last.submission_id} was held; `ray job logs {last.submission_id}` says why. {upcoming}"
        failure = f"{last.submission_id} failed; `ray job logs {last.submission_id}` says why."
        if last.driver_exit_code not in (1, INPUT_AT_FAULT) and self.alerted != failure:  # killed, so it told nobody
            self.alerted = failure
            if undelivered := alert(self.config, "failed", [failure]):
                self.say(undelivered)
        if last.driver_exit_code == INPUT_AT_FAULT:
            return f"{failure} The config or the data is at fault, so it is not retried. {upcoming}"
        if len(attempts) > self.config.schedule.retries:
            return f"{failure} No retry is left. {upcoming}"
        pause = min(FIRST_RETRY * 2 ** min(len(attempts) - 1, 16), LONGEST_RETRY)
        retry_at = datetime.fromtimestamp((last.end_time or 0) / 1000, UTC) + pause
        if now < retry_at:
            return f"{failure} Retrying at {self.timetable.show(retry_at)}."
        return self._submit(f"{stem}{len(attempts) + 1}")

    def _finished_since(self, due: datetime) -> bool:
        """Asks the output folder, because a restarted cluster has forgotten its jobs."""
        notice = read_notice(self.config.output)
        if notice and notice.outcome == "held" and notice.began >= due:
            return True
        latest = latest_manifest(self.config.output)
        return latest is not None and latest["as_of"] is None and started_at(latest["run_id"]) >= due

    def _submit(self, submission_id: str) -> str:
        try:
            self.client.submit_job(entrypoint=self.command, submission_id=submission_id)
        except RuntimeError as error:
            if "already exists" not in str(error):  # else another scheduler was quicker
                raise
        return f"{submission_id} is running."


def _require_same_files(client: JobSubmissionClient, config_path: Path) -> None:
    """Find out now, and not in the night, whether the head can run the command."""
    paths = (config_path.absolute(), Path.cwd(), sys.executable)
    job_id = client.submit_job(entrypoint=" && ".join(shlex.join(["test", "-e", str(path)]) for path in paths))
    while not (job := client.get_job_info(job_id)).status.is_terminal():
        time.sleep(0.2)
    client.delete_job(job_id)
    if job.driver_exit_code:
        raise InputError(
            f"The cluster's head cannot see all of {', '.join(map(str, paths))}. Run `nightcast schedule` on the head."
        )
