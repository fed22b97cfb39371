"""On a real cluster that grows from a head to two nodes. GPUs are declared, not real."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import yaml

import nightcast
from nightcast.pipelines.cluster.paths import lasting_folder
from tests.clusters import BIN, start_cluster

# Prints the plan, or the refusal, for each pair of a data path and an output.
DRIVER = """
import dataclasses, json, sys, ray
from pathlib import Path
from nightcast.pipelines.cluster.connection import connect
from nightcast.pipelines.cluster.paths import lasting_folder
from nightcast.pipelines.cluster.workers import plan_workers
from nightcast.pipelines.cluster.connection import running_ray
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig
from nightcast.pipelines.core.errors import InputError

def config(path="s3://bucket/in", output="s3://bucket/out"):
    data = {"path": path, "time": "day", "targets": ["sales"]}
    return parse_config(ForecastConfig, {"data": data, "horizon": 1, "output": output}, Path.cwd())

def outcome(*paths):
    try:
        with connect(config(*paths)):
            return dataclasses.astuple(plan_workers(config()))[:3]
    except InputError as error:
        return str(error)
"""
# Each process has its own current folder, so this is a path that the driver sees and the nodes do not.
PRIVATE = "/proc/self/cwd"

pytestmark = pytest.mark.cluster


@pytest.fixture(scope="module")
def cluster():
    with start_cluster({"CPU": 1}) as cluster:
        cluster.declare(yaml.safe_load((Path(__file__).parents[3] / "cluster.yaml").read_text()))
        yield cluster


def drive(cluster, folder, script, **env):
    command = [sys.executable, "-c", DRIVER + script]
    done = subprocess.run(command, env=cluster.env | env, cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    (result,) = (line for line in done.stdout.splitlines() if line.startswith(("[", '"')))  # Ray tells of a lost node
    return json.loads(result)


def test_a_head_that_can_grow_plans_for_gpus_and_refuses_its_own_disk(cluster, tmp_path):
    (tmp_path / "in.parquet").touch()
    script = """
with running_ray():
    print(json.dumps([outcome(), outcome("*.parquet"), outcome("s3://bucket/in", "out")]))
"""
    plan, data, output = drive(cluster, tmp_path, script)
    assert plan == [1, 8, True]
    assert data.startswith("`data.path`")
    assert output.startswith("`output`")
    assert list((tmp_path / "out").iterdir()) == []


@pytest.mark.parametrize(
    ("env", "remedy"), [({"RAY_AUTH_TOKEN": "wrong"}, "auth_token"), ({"RAY_ADDRESS": "jobs_url"}, "ray job submit")]
)
def test_a_cluster_that_cannot_be_joined_is_refused_with_the_remedy(cluster, tmp_path, env, remedy):
    env = {name: getattr(cluster, value, value) for name, value in env.items()}
    assert remedy in drive(cluster, tmp_path, "print(json.dumps(outcome()))", **env)


@pytest.fixture(scope="module")
def with_gpus(cluster):
    cluster.add_node({"CPU": 1, "GPU": 2, "second": 1})
    return cluster


@pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")
def test_on_two_nodes_paths_are_probed(with_gpus, tmp_path):
    (tmp_path / "in.parquet").touch()
    script = f"""
with running_ray():
    paths = [("in.parquet", "out"), ("{PRIVATE}/in.parquet", "out"), ("in.parquet", "{PRIVATE}/out")]
    print(json.dumps([outcome(*pair) for pair in paths]))
"""
    shared, data, output = drive(with_gpus, tmp_path, script)
    assert shared == [1, 1, True]
    assert data.startswith("`data.path`")
    assert output.startswith("`output`")


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs GPUs that do not work")
def test_no_stage_does_a_gpus_work_on_cpus_without_saying_so(with_gpus, tmp_path):
    """The GPUs pass their first trial, and no later one."""
    with_gpus.declare({})
    script = f"""
import pyarrow as pa
from nightcast.pipelines.cluster import arrival, devices, nodes
from nightcast.pipelines.cluster.arrival import await_workers
from nightcast.pipelines.core.run import Run
from nightcast.pipelines.inference.gpus import GpuPool
from nightcast.pipelines.inference.mapping import map_tables
from nightcast.pipelines.training.searches import Search
from nightcast.pipelines.training.train import train
from nightcast.pipelines.training.tune import Tunable, tune

def search(plan):
    model = Tunable("mlp", dict(width=[8, 16]), dict(width=8), share=1, rounds=1)
    trial = lambda *_: [(1, 0.5, 0.25)]
    return tune(run, blocks, [model], trial, Search(dict(), 0), lambda *_: None, "{tmp_path}/trials", plan)

arrival.try_gpu = lambda: devices.Gpu(24)
nodes.SETTLING_SECONDS = 1
with running_ray():
    run = Run(config().model_copy(update=dict(tune=config().tune.model_copy(update=dict(trials=1)))))
    blocks = ray.data.from_arrow(pa.table(dict(number=[1])))
    plan = await_workers(run)
    trained = train(blocks, lambda *_: 1 / 0, dict(mlp=1), plan, 60, "{tmp_path}/checkpoints", run.say)
    losses = [trial["loss"] for trial in arrival.again_on_cpus(run, plan, search).trials]
    with run.stage("predict"):
        predicted = map_tables(blocks, lambda _: devices.current_device(), gpus=GpuPool(run))
    seen = [str(plan), plan.gpu_memory, trained["mlp"].error, losses, predicted, run.devices, run.faults + run.warnings]

    ray.get(ray.util.placement_group([dict(GPU=2)]).ready())
    run = Run(config())
    print(json.dumps([seen, await_workers(run).use_gpu, run.warnings[0], run.faults]))
"""
    seen, uses_held_gpu, warning, faults = drive(with_gpus, tmp_path, script)
    plan, memory, error, losses, predicted, devices, (of_search, of_prediction) = seen
    assert (plan, memory) == ("1 GPU", 24)
    assert error.startswith("GpuFailed: torch")
    assert (losses, predicted) == ([0.25], ["cpu"])
    assert (devices["tune"], devices["predict"]) == ("cpu", "cpu")
    assert of_search.startswith("CPUs took over from the GPUs. GpuFailed: torch")
    assert of_prediction.startswith("A GPU cannot be used")
    assert not uses_held_gpu
    assert warning.startswith("Other work holds every GPU")
    assert faults == []


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs GPUs that do not work")
def test_doctor_tries_nccl_where_there_are_two_gpus(with_gpus, tmp_path):
    script = """
import time
from nightcast.pipelines.lifecycle import doctor

with running_ray():
    findings = doctor._on_nodes(config("in.parquet", "out"), time.monotonic() + 200)
    print(json.dumps([str(finding) for finding in findings if finding.subject == "nccl"]))
"""
    (finding,) = drive(with_gpus, tmp_path, script)
    assert finding.startswith("MEND")
    assert "fall back to Gloo" in finding
    assert "NCCL failed" in finding


def test_in_a_job_workers_import_the_uploaded_code_and_output_outlives_it(cluster, tmp_path):
    project, report = tmp_path / "project", tmp_path / "seen.json"
    shutil.copytree(Path(nightcast.__file__).parent, project / "nightcast", ignore=shutil.ignore_patterns("*.pyc"))
    (project / "jobs").mkdir()
    script = f"""
with connect(config()):
    found = ray.get(ray.remote(lambda: __import__("nightcast").__file__).remote())
Path("{report}").write_text(json.dumps([found, str(lasting_folder(Path.cwd() / "configs", "stores"))]))
"""
    (project / "jobs" / "job.py").write_text(DRIVER + script)
    command = [BIN / "ray", "job", "submit", "--working-dir", ".", "--", "python", "jobs/job.py"]
    done = subprocess.run(command, env=cluster.env, cwd=project, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    found, lasting = json.loads(report.read_text())
    assert "working_dir_files" in found
    assert Path(lasting) == cluster.home / "nightcast-jobs" / "stores" / "configs"


def test_the_cron_job_ends_with_the_runs_status_and_is_not_retried_after_a_faulty_input(cluster):
    *_, cron_job = yaml.safe_load_all((Path(__file__).parents[3] / "docs/kuberay.yaml").read_text())
    job = cron_job["spec"]["jobTemplate"]["spec"]
    command = job["template"]["spec"]["containers"][0]["command"]
    done = subprocess.run(command, env=cluster.env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 2, done.stdout + done.stderr  # its config is not mounted here
    assert job["podFailurePolicy"]["rules"] == [
        {"action": "FailJob", "onExitCodes": {"operator": "In", "values": [2, 3, 4]}}
    ]


def test_a_killed_node_leaves_the_plan(cluster, tmp_path):
    cluster.declare({})
    for index in range(1, len(cluster.nodes)):
        cluster.kill_node(index)
    script = """
import time
with running_ray():
    while sum(node["Alive"] for node in ray.nodes()) > 1:
        time.sleep(0.1)
    print(json.dumps(outcome("in.parquet", "out")))
"""
    assert drive(cluster, tmp_path, script) == [1, 1, False]


def test_an_ordinary_folder_lasts(tmp_path):
    assert lasting_folder(tmp_path) == tmp_path
