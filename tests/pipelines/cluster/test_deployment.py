"""The deployment files, the pinned versions and the manual agree with each other and with Ray."""

import json
import os
import re
import shutil
import subprocess
import tomllib
import zipfile
from collections import Counter
from importlib.resources import files
from pathlib import Path

import jsonschema
import pytest
import yaml
from packaging.requirements import Requirement
from packaging.version import Version

from nightcast.pipelines.cluster.nodes import Node, declared_nodes
from nightcast.pipelines.cluster.workers import WorkerPlan, plan_for
from nightcast.pipelines.core.config_file import parse_config
from nightcast.pipelines.forecast.inputs.config import ForecastConfig

ROOT = Path(__file__).parents[3]
NEEDED = (".gitignore", "nightcast.yaml", "constraints.txt", "pipelines/core/credentials.py")


def test_cluster_yaml_is_valid_and_scales_gpus_from_zero():
    from ray.autoscaler._private.util import prepare_config, validate_config

    cluster = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    jsonschema.validate(cluster, json.loads((files("ray.autoscaler") / "ray-schema.json").read_text()))
    validate_config(prepare_config(cluster))
    assert "--env RAY_AUTH_MODE=token" in cluster["docker"]["run_options"]
    assert "~/.ray/auth_token" in cluster["file_mounts"]
    assert not any(kind.get("min_workers") for kind in cluster["available_node_types"].values())
    assert plan_for([Node(8)], declared_nodes(prepare_config(cluster)), workers=4, gpus=None) == WorkerPlan(4, 8, True)


def test_every_machine_has_an_image_and_a_profile_and_jobs_start_beside_their_scripts():
    cluster, page = yaml.safe_load((ROOT / "cluster.yaml").read_text()), (ROOT / "docs/cluster.md").read_text()
    for kind in cluster["available_node_types"].values():
        assert "nvidia-driver" in kind["node_config"]["ImageId"]
        assert f"`{kind['node_config']['IamInstanceProfile']['Name']}`" in page
    assert "iam:PassRole" in page
    (project,) = (there for there, here in cluster["file_mounts"].items() if here == ".")
    assert cluster["head_start_ray_commands"][-1].startswith(f"cd {project} && ray start --head")
    assert re.search(r"^ray dashboard .*\nexport RAY_API_SERVER_ADDRESS=http://127.0.0.1:8265", page, re.MULTILINE)


def test_the_documented_mlflow_server_accepts_the_kuberay_address():
    from mlflow.server.security_utils import get_default_allowed_hosts, is_allowed_host_header

    host = re.search(r"tracking_uri: http://(\S+)", (ROOT / "docs/kuberay.yaml").read_text())[1]
    allowed = re.search(
        r"^mlflow server .*--allowed-hosts '(.*?)'", (ROOT / "docs/cluster.md").read_text(), re.MULTILINE
    )
    assert not is_allowed_host_header(get_default_allowed_hosts(), host)
    assert is_allowed_host_header(allowed[1].split(","), host)


def test_the_documented_mlflow_server_has_a_login_that_the_head_is_given():
    page = (ROOT / "docs/cluster.md").read_text()
    (command,) = re.findall(r"^mlflow server .*", page, re.MULTILINE)
    assert "--app-name basic-auth" in command
    assert "0.0.0.0" not in command
    secret = re.search(r"create secret generic (\S+) .*MLFLOW_TRACKING_USERNAME.*MLFLOW_TRACKING_PASSWORD", page)[1]
    _, cluster, _ = yaml.safe_load_all((ROOT / "docs/kuberay.yaml").read_text())
    (head,) = cluster["spec"]["headGroupSpec"]["template"]["spec"]["containers"]
    assert {"secretRef": {"name": secret}} in head["envFrom"]


@pytest.fixture
def clone(tmp_path):
    for name in (*NEEDED, ".env", ".env.production", "aws.env", "jobs/.env", "bank.pem", ".pgpass", ".aws/credentials"):
        (file := tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
        file.write_text("made up")
    shutil.copy(ROOT / ".gitignore", tmp_path / "clone")
    return tmp_path / "clone"


@pytest.mark.skipif(not shutil.which("rsync"), reason="rsync is not installed: apt-get install rsync")
def test_ray_up_sends_the_code_and_its_own_key_but_no_secret_of_the_clone(clone, tmp_path):
    from ray.autoscaler._private.command_runner import SSHCommandRunner

    filters = SSHCommandRunner._create_rsync_filter_args(None, yaml.safe_load((ROOT / "cluster.yaml").read_text()))
    head = tmp_path / "head"
    (key := tmp_path / "ray.pem").touch()
    for source in (f"{clone}/", key):
        subprocess.run(["rsync", "-a", *filters, source, head], check=True)
    assert {str(file.relative_to(head)) for file in head.rglob("*") if file.is_file()} == {*NEEDED, key.name}


def test_a_job_uploads_the_code_but_no_secret_of_the_clone(clone, tmp_path):
    from ray._private.runtime_env.packaging import create_package

    create_package(str(clone), tmp_path / "upload.zip", include_gitignore=True)
    with zipfile.ZipFile(tmp_path / "upload.zip") as upload:
        assert {name for name in upload.namelist() if not name.endswith("/")} == set(NEEDED)


def test_the_clusters_keep_rays_files_inside_a_closed_folder(tmp_path):
    cluster = yaml.safe_load((ROOT / "cluster.yaml").read_text())
    assert any(option.startswith("--env RAY_TMPDIR=") for option in cluster["docker"]["run_options"])
    setup = cluster["setup_commands"][0].replace("/tmp/", f"{tmp_path}/")
    subprocess.run(setup, shell=True, check=True, env=os.environ | {"RAY_TMPDIR": str(tmp_path / "private")})
    assert (tmp_path / "ray").resolve().parent.stat().st_mode & 0o777 == 0o700

    (by_hand,) = re.findall(r"^.*ray start --head.*", (ROOT / "docs/cluster.md").read_text(), re.MULTILINE)
    assert re.match(r"install -d -m 700 (\S+) && ray start --head --temp-dir \1/ray ", by_hand)


def test_the_oldest_stack_that_is_run_is_the_oldest_that_is_allowed():
    required = map(Requirement, tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"])
    floors = {each.name: Version(spec.version) for each in required for spec in each.specifier if spec.operator == ">="}
    pins = [Requirement(line) for line in (ROOT / ".ci/oldest.txt").read_text().splitlines() if line[0] != "#"]
    assert {pin.name: Version(str(pin.specifier).lstrip("=")) for pin in pins}.items() <= floors.items()
    assert (floors["ray"], floors["pandas"].release[:2]) == (Version("2.61"), (2, 2))


def test_the_deployment_files_name_the_tested_ray():
    version = next(line[5:] for line in (ROOT / "constraints.txt").read_text().splitlines() if line.startswith("ray=="))
    assert f"ray:{version}-" in (ROOT / "cluster.yaml").read_text()
    assert f"rayVersion: {version}\n" in (ROOT / "docs" / "kuberay.yaml").read_text()


def test_both_clusters_keep_an_idle_gpu_node_for_five_minutes():
    _, kuberay, _ = yaml.safe_load_all((ROOT / "docs" / "kuberay.yaml").read_text())
    minutes = yaml.safe_load((ROOT / "cluster.yaml").read_text())["idle_timeout_minutes"]
    assert kuberay["spec"]["autoscalerOptions"]["idleTimeoutSeconds"] == 60 * minutes == 300


def test_the_kuberay_file_declares_the_workers_it_has(tmp_path):
    mounted, cluster, _ = yaml.safe_load_all((ROOT / "docs" / "kuberay.yaml").read_text())
    nodes = []
    for group in cluster["spec"]["workerGroupSpecs"]:
        limits = group["template"]["spec"]["containers"][0]["resources"]["limits"]
        nodes += [Node(limits["cpu"], limits.get("nvidia.com/gpu", 0))] * group["maxReplicas"]
    assert {node.gpus for node in nodes} == {0, 1}
    declared = declared_nodes(yaml.safe_load(mounted["data"]["ray_bootstrap_config.yaml"]))
    assert Counter(declared) == Counter(nodes)
    config = parse_config(ForecastConfig, yaml.safe_load(mounted["data"]["nightcast.yaml"]), tmp_path)
    assert config.output.startswith("s3://")
