"""Against a real Jobs API. The scheduler is told the time, so nights pass at once."""

import shlex
import subprocess
import sys
from datetime import UTC, datetime, timedelta

import pytest
import yaml

from nightcast.pipelines.core.config_file import load_config
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.run import new_run_id
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.lifecycle import scheduler as schedule
from nightcast.pipelines.lifecycle.scheduler import Scheduler, entry_point, jobs_client, serve
from nightcast.pipelines.publish import open_run, publish
from tests.clusters import free_port, start_cluster, wait_until

NOON = (datetime.now(UTC) + timedelta(days=2)).replace(hour=12)
DAY = timedelta(days=1)

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster():
    with start_cluster({"CPU": 1}) as cluster:
        yield cluster


@pytest.fixture
def config_path(tmp_path):
    path = tmp_path / "it's $HOME.yaml"
    data = {"path": "absent.parquet", "time": "day", "targets": ["sales"]}
    path.write_text(yaml.dump({"data": data, "horizon": 1, "schedule": {"retries": 1}}))
    return path


@pytest.fixture
def scheduler_of(cluster, config_path):
    return lambda command: Scheduler(
        jobs_client(cluster.jobs_url), load_config(ForecastConfig, config_path), command, print
    )


def submitted(scheduler):
    jobs = [job for job in scheduler.client.list_jobs() if (job.submission_id or "").startswith(scheduler.prefix)]
    return sorted(jobs, key=lambda job: job.submission_id)


def finish(scheduler):
    wait_until(lambda: all(job.status.is_terminal() for job in submitted(scheduler)))


def test_runs_never_overlap_and_missed_nights_are_caught_up_once(scheduler_of, tmp_path):
    command = f"until test -e {shlex.quote(str(tmp_path / 'go'))}; do sleep 0.1; done"
    scheduler_of(command).step(NOON)
    restarted = scheduler_of(command)
    restarted.step(NOON + 3 * DAY)
    assert len(submitted(restarted)) == 1
    assert "waits for it" in restarted.said

    (tmp_path / "go").touch()
    for _ in range(2):
        finish(restarted)
        restarted.step(NOON + 3 * DAY)
    ids = [job.submission_id.removeprefix(restarted.prefix) for job in submitted(restarted)]
    assert ids == [f"{day:%Y%m%d}T020000-1" for day in (NOON, NOON + 3 * DAY)]
    assert "succeeded" in restarted.said


def test_a_failure_is_retried_after_a_pause_and_only_so_often(scheduler_of, monkeypatch):
    scheduler = scheduler_of("exit 1")
    scheduler.step(NOON)
    finish(scheduler)
    with monkeypatch.context() as patient:
        patient.setattr(schedule, "FIRST_RETRY", 9 * DAY)
        patient.setattr(schedule, "LONGEST_RETRY", 9 * DAY)
        scheduler.step(NOON)
    assert "Retrying at" in scheduler.said
    for _ in range(2):
        scheduler.step(NOON)
        finish(scheduler)
    assert [job.driver_exit_code for job in submitted(scheduler)] == [1, 1]
    assert "No retry is left" in scheduler.said


@pytest.mark.parametrize(
    ("command", "said", "attempts", "alerted"),
    [
        ("exit 3", "published, but degraded", 1, False),
        ("exit 4", "was held", 1, False),
        ("kill -9 $$", "No retry is left", 2, True),
    ],
)
def test_a_killed_job_is_retried_and_reported_once_but_a_degraded_or_held_one_is_neither(
    scheduler_of, webhook, monkeypatch, command, said, attempts, alerted
):
    monkeypatch.setenv("NIGHTCAST_WEBHOOK", webhook.url)
    scheduler = scheduler_of(command)
    for _ in range(4):
        scheduler.step(NOON)
        finish(scheduler)
    assert said in scheduler.said
    ids = [job.submission_id for job in submitted(scheduler)]
    assert len(ids) == attempts
    posted = [(post["outcome"], post["causes"][0].split()[0]) for post in webhook.posts]
    assert posted == [("failed", id) for id in ids if alerted]


def test_a_night_that_is_published_is_not_run_again_on_a_new_cluster(scheduler_of):
    scheduler, now, run_id = scheduler_of("true"), datetime.now(UTC), new_run_id()
    with open_run(scheduler.config.output, run_id):
        publish(scheduler.config.output, {"format_version": 1, "run_id": run_id, "origin": "2024-01-01", "as_of": None})
    scheduler.step(now)
    assert submitted(scheduler) == []
    assert scheduler.said.startswith("The next run is at")


def test_an_outage_does_not_end_the_schedule(scheduler_of, monkeypatch):
    scheduler = scheduler_of("true")
    with monkeypatch.context() as outage:
        outage.setattr(scheduler.client, "_address", f"http://127.0.0.1:{free_port()}")
        scheduler.step(NOON)
    assert "keep trying" in scheduler.said
    scheduler.step(NOON)
    assert len(submitted(scheduler)) == 1


def test_serve_runs_nightcast_with_text_as_text_and_does_not_retry_bad_input(cluster, config_path, monkeypatch):
    def say(line):
        if "failed" in line or "succeeded" in line:
            raise KeyboardInterrupt(line)

    monkeypatch.setattr(schedule, "POLL_SECONDS", 0.2)
    monkeypatch.chdir(config_path.parent)
    hostile = "a b'; touch one; $(touch two).parquet"
    with pytest.raises(KeyboardInterrupt, match="not retried") as ended:
        serve(config_path, load_config(ForecastConfig, config_path), cluster.jobs_url, [f"data.path={hostile}"], say)
    log = jobs_client(cluster.jobs_url).get_job_logs(str(ended.value).split()[0])
    assert "$(touchtwo).parquet" in "".join(log.partition("Running entrypoint")[2].partition("\n")[2].split())
    assert not {"one", "two"} & {path.name for path in config_path.parent.iterdir()}


def test_a_config_that_the_head_cannot_see_is_refused_at_once(cluster, config_path):
    with pytest.raises(InputError, match="on the head"):
        serve(
            config_path.with_name("elsewhere.yaml"),
            load_config(ForecastConfig, config_path),
            cluster.jobs_url,
            [],
            print,
        )


def test_a_wrong_token_is_refused_with_the_remedy(cluster):
    script = "from nightcast.pipelines.lifecycle.scheduler import jobs_client; jobs_client(None)"
    env = cluster.env | {"RAY_AUTH_TOKEN": "wrong"}
    error = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True).stderr
    assert "InputError" in error
    assert "RAY_AUTH_TOKEN" in error.splitlines()[-1]


def test_no_cluster_is_refused_with_the_remedy():
    with pytest.raises(InputError, match="ray start --head"):
        jobs_client(f"127.0.0.1:{free_port()}")


def test_credentials_stay_out_of_the_command(config_path):
    with pytest.raises(InputError, match="Put it in the config"):
        entry_point(config_path, ["output=s3://key:secret@bucket/out"])
