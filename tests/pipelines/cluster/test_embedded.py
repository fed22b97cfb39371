import json
import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

from nightcast.pipelines.cluster.connection import connect
from nightcast.pipelines.cluster.embedded import private_temporary_folder
from nightcast.pipelines.cluster.quiet import shut_down_quietly
from nightcast.pipelines.cluster.workers import WorkerPlan, plan_workers
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from tests.clusters import is_alive, wait_until

# Reports what it sees through a file, then waits with a busy worker until it is told to end.
DRIVER = """
import json, os, sys, time, ray, psutil
from nightcast.pipelines.cluster.connection import running_ray

def imports():
    import colorsys, my_model
    print("a worker's chatter")
    return [colorsys.__file__, my_model.NAME]

with running_ray(num_cpus=2):
    seen = {"imports": ray.get(ray.remote(imports).remote())}
    if sys.argv[1] == "libraries":
        import ray.tune
        ray.data.range(4).map_batches(lambda batch: batch).materialize()
        seen["actors"] = ray.util.list_named_actors(all_namespaces=True)
        run = ray.tune.RunConfig(storage_path=os.path.abspath("tune"), verbose=0)
        ray.tune.Tuner(lambda _: {"loss": 1}, run_config=run).fit()
    busy = ray.remote(lambda: time.sleep(600)).remote()
    family = psutil.Process().children(recursive=True)
    seen |= {"pids": [process.pid for process in family]}
    seen["token"] = ray._raylet.get_authentication_mode() == ray._raylet.AuthenticationMode.TOKEN
    seen["daemons"] = list(ray._private.worker._global_node.all_processes)
    seen["logs"] = os.listdir(ray._private.worker._global_node.get_logs_dir_path())
    pids = {os.getpid(), *seen["pids"]}
    seen["hosts"] = [port.laddr.ip for port in psutil.net_connections() if port.pid in pids and port.status == "LISTEN"]
    with open("seen.json", "w") as file:
        print(json.dumps(seen), file=file)
    while not os.path.exists("end"):
        time.sleep(0.05)
"""

pytestmark = pytest.mark.cluster


@pytest.fixture
def home(tmp_path):
    (home := tmp_path / "home").mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # even a regression must not reach a metadata address
    return home


@pytest.fixture
def env(home):
    """A user's, with none of the settings that the tests give Ray."""
    return {name: value for name, value in os.environ.items() if not name.startswith("RAY_")} | {"HOME": str(home)}


@pytest.mark.parametrize("ending", [None, signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_an_embedded_ray_is_private_and_quiet_and_ends_with_its_driver(tmp_path, home, env, ending):
    (folder := tmp_path / "project").mkdir()
    (folder / "my_model.py").write_text("NAME = 'mine'")
    (folder / "colorsys.py").write_text("raise ImportError('the standard library is shadowed')")
    (tmp_path / "driver.py").write_text(DRIVER)
    command = [sys.executable, tmp_path / "driver.py", "core" if ending else "libraries"]
    report, console = folder / "seen.json", tmp_path / "console"

    with (
        console.open("w") as log,
        subprocess.Popen(
            command, cwd=folder, env=env, stdout=log, stderr=log, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL)
        ) as driver,
    ):
        try:
            wait_until(lambda: driver.poll() is not None or report.read_text().endswith("\n"))
            assert driver.poll() is None, console.read_text()
            driver.send_signal(ending) if ending else (folder / "end").touch()
            driver.wait(120)
        finally:
            driver.kill()

    seen = json.loads(report.read_text())
    wait_until(lambda: not any(map(is_alive, seen["pids"])), seconds=45)  # left alone, Ray's agents take 60
    assert (driver.returncode == 0) == (ending is None)
    assert not seen["imports"][0].startswith(str(folder))
    assert seen["imports"][1] == "mine"
    assert seen["token"]
    assert ending or seen["actors"] == []  # each of Ray Data's helpers would cost a process
    assert {host.removeprefix("::ffff:") for host in seen["hosts"]} == {"127.0.0.1"}
    assert sorted(seen["daemons"]) == ["gcs_server", "raylet"]  # the API server is what asks metadata addresses
    assert {"runtime_env_agent.log", "dashboard_agent.log"} & set(seen["logs"]) == {"runtime_env_agent.log"}
    assert [path.name for path in home.iterdir()] == ["ray_bootstrap_config.yaml"]
    assert ending == signal.SIGINT or console.read_text() == ""


@pytest.mark.parametrize("launcher", ["uv", "sh"])
def test_workers_share_the_drivers_python_and_folder_whatever_the_paths_and_launcher(tmp_path, env, launcher):
    (tmp_path / "Jo's env (2)").symlink_to(sys.prefix)
    python = tmp_path / "Jo's env (2)" / os.path.relpath(sys.executable, sys.prefix)
    (tmp_path / "run").write_text('"$@"; exit')  # a shell named uv that reads this is `uv run` to Ray
    script = """
import os, sys, ray
from nightcast.pipelines.cluster.connection import running_ray

with running_ray(num_cpus=1):
    task = ray.remote(runtime_env={"env_vars": {"AS": "in Ray Train"}})(lambda: [sys.executable, os.getcwd()])
    print(*ray.get(task.remote(), timeout=120), sep="\\n")
"""
    env["TMPDIR"] = str(deep := tmp_path / ("too long for a socket " * 5))
    deep.mkdir()
    command = [launcher, "run", python, "-c", script]
    done = subprocess.run(command, executable="sh", cwd=tmp_path, env=env, capture_output=True, text=True, timeout=300)
    assert done.stdout.splitlines() == [str(python), str(tmp_path)], done.stderr
    assert list(deep.glob("nightcast-*/ray/session_2*/logs/raylet.out"))


def test_training_workers_meet_inside_a_temporary_folder_whose_name_would_end_a_url(tmp_path, env):
    script = """
import os, ray.train.torch, torch
from nightcast.pipelines.cluster.connection import running_ray
from nightcast.pipelines.training.rendezvous import torch_config

notes = os.path.abspath("store")

def note_the_store():
    store = torch.distributed.distributed_c10d._get_default_store()
    while hasattr(store, "underlying_store"):
        store = store.underlying_store
    open(notes, "w").write(os.path.realpath(store.path))

with running_ray(num_cpus=1):
    run = ray.train.RunConfig(storage_path=os.getcwd())
    ray.train.torch.TorchTrainer(note_the_store, torch_config=torch_config(), run_config=run).fit()
"""
    with tempfile.TemporaryDirectory(suffix="#1", dir="/tmp") as short:
        env["TMPDIR"] = short
        subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=env, check=True, timeout=300)
        assert Path((tmp_path / "store").read_text()).is_relative_to(Path(short).resolve())


def test_a_ray_whose_private_interfaces_are_unknown_starts_without_them_and_asks_no_metadata_address(
    tmp_path, home, env
):
    script = """
import os, psutil, ray
from nightcast.pipelines.cluster import ray_private
from nightcast.pipelines.cluster.connection import running_ray

ray_private.HAS_SHORTCUTS = False
with running_ray(num_cpus=1):
    server = next(each for each in psutil.Process().children() if "dashboard.py" in " ".join(each.cmdline()))
    print(open(server.environ()["HOME"] + "/ray_bootstrap_config.yaml").read().strip())
    print(ray.get(ray.remote(lambda: os.environ["HOME"]).remote()))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env, text=True, timeout=300)
    assert printed.splitlines() == ["provider: {type: local}", str(home)]


def test_what_ray_writes_while_it_shuts_down_is_hidden_and_later_errors_are_not(monkeypatch, capfd):
    monkeypatch.setattr("ray.shutdown", lambda: os.write(2, b"Failed to push error"))  # the real one only does at times
    shut_down_quietly()
    os.write(2, b"the run's own error")
    assert capfd.readouterr().err == "the run's own error"


def test_the_folder_that_rows_are_spilt_to_is_closed_to_other_users(ray_cluster):
    import ray

    spilt_to = Path(ray._private.worker._global_node.get_session_dir_path()).resolve()
    assert any(folder.stat().st_mode & 0o077 == 0 for folder in spilt_to.parents)


@pytest.mark.parametrize("in_the_way", [None, "link", "open folder"])
def test_a_temporary_folder_is_used_again_only_if_it_is_closed_and_no_link(tmp_path, monkeypatch, in_the_way):
    usual = tmp_path / f"nightcast-{os.geteuid()}"
    if in_the_way == "link":
        usual.symlink_to(tempfile.mkdtemp(dir=tmp_path))
    else:
        usual.mkdir()
        usual.chmod(0o755 if in_the_way else 0o700)
    monkeypatch.setenv("RAY_TMPDIR", str(tmp_path))
    with private_temporary_folder():
        folder = Path(os.environ["RAY_TMPDIR"]).resolve()
    assert (folder.parent, folder.stat().st_mode & 0o777) == (tmp_path, 0o700)
    assert (folder == usual.resolve()) == (in_the_way is None)


def test_a_running_ray_is_used_and_left_running(ray_cluster, tmp_path):
    import ray

    config = parse_config(
        ForecastConfig, {"data": {"path": "in", "time": "day", "targets": ["sales"]}, "horizon": 1}, tmp_path
    )
    with connect(config):
        assert plan_workers(config) == WorkerPlan(workers=1, cpus_per_worker=2, use_gpu=False)
    assert ray.get(ray.put("still here")) == "still here"
