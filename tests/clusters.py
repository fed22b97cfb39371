"""Real Ray clusters on loopback, each node a `ray start --block` process."""

import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import yaml

from nightcast.pipelines.cluster.embedded import MARK

BIN = Path(sys.executable).parent
TAG = "NIGHTCAST_TEST_PROCESS"
# The `ray` command. Its switch that allows a second node would also move that node to the machine's public address.
JOINING_RAY = """
from ray._private import ray_constants, services
from ray.scripts.scripts import main
ray_constants.ENABLE_RAY_CLUSTER = True
services.get_node_ip_address = lambda address=None: "127.0.0.1"
main()
"""


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def wait_until(condition, seconds=180):
    """Return the first true result of `condition`. An OSError counts as not yet."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        with suppress(OSError):
            if result := condition():
                return result
        time.sleep(0.1)
    raise TimeoutError(f"{condition} did not come true in {seconds} s")


def is_alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def listening_hosts():
    """The addresses on which this process accepts connections."""
    ports = psutil.Process().net_connections()
    return {port.laddr.ip.removeprefix("::ffff:") for port in ports if port.status == "LISTEN"}


def _kill_tagged(tag):
    """Kill what inherited `TAG=tag`, and its descendants: a worker overwrites its environment with its title."""
    doomed = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.environ().get(TAG) == tag:
                doomed += [process, *process.children(recursive=True)]
    for process in doomed:
        with suppress(psutil.Error):
            process.kill()


class Cluster:
    """Clients get `env`, in which RAY_ADDRESS is the head and RAY_API_SERVER_ADDRESS is `jobs_url`."""

    def __init__(self, folder):
        self.folder = folder
        self.address = f"127.0.0.1:{free_port()}"
        self.jobs_url = f"http://127.0.0.1:{free_port()}"
        self.home = folder / "home"
        self.home.mkdir()
        self.declare({})
        self.nodes = []
        self.env = {name: value for name, value in os.environ.items() if name != MARK} | {
            "HOME": str(self.home),
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "RAY_ADDRESS": self.address,
            "RAY_API_SERVER_ADDRESS": self.jobs_url,
            "RAY_AUTH_MODE": "token",
            "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or secrets.token_hex(32),  # a process has one token
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_TRAIN_WORKER_GROUP_START_TIMEOUT_S": "10",  # the wait for a dead node's CPUs, else a minute
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        }

    def declare(self, cluster_yaml):
        """Leave a cluster's YAML where `ray up` would. Its presence also keeps Ray from cloud metadata addresses."""
        (self.home / "ray_bootstrap_config.yaml").write_text(yaml.dump({"provider": {"type": "local"}} | cluster_yaml))

    def add_node(self, resources):
        """Start a node, such as {"CPU": 1, "GPU": 1}, and wait for it. The first is the head."""
        index = len(self.nodes)
        custom = {name: amount for name, amount in resources.items() if name not in ("CPU", "GPU")}
        options = {
            "node-ip-address": "127.0.0.1",
            "num-cpus": resources.get("CPU", 0),
            "num-gpus": resources.get("GPU", 0),
            "resources": json.dumps(custom),
            "temp-dir": self.folder / str(index),  # in a shared one, a node deletes the working dir of another's job
            "object-store-memory": 300_000_000,
            "dashboard-agent-listen-port": free_port(),
            "min-worker-port": 0,  # any free port, so that nodes and clusters do not collide
            "max-worker-port": 0,
        }
        if index:
            program, role = [sys.executable, "-c", JOINING_RAY], [f"--address={self.address}"]
        else:
            program = [BIN / "ray"]
            role = ["--head", "--include-dashboard=true", "--dashboard-host=127.0.0.1", "--disable-usage-stats"]
            options |= {
                "port": self.address.rpartition(":")[2],
                "dashboard-port": self.jobs_url.rpartition(":")[2],
                "ray-client-server-port": free_port(),
                # A killed node is given up after some 6 s instead of 15.
                "system-config": json.dumps({"health_check_period_ms": 1000}),
            }
        command = [*program, "start", "--block", *role, *(f"--{name}={value}" for name, value in options.items())]
        env = {name: value for name, value in self.env.items() if not name.endswith("_ADDRESS")}
        env |= {TAG: self._tag(index), "PYTHONUNBUFFERED": "1"}
        log = self.folder / f"node-{index}.log"
        with log.open("w") as file:
            node = subprocess.Popen(command, env=env, cwd=self.home, stdout=file, stderr=file, start_new_session=True)
        self.nodes.append(node)
        wait_until(lambda: node.poll() is not None or "Ray runtime started" in log.read_text())
        assert node.poll() is None, log.read_text()
        wait_until(lambda: self._nodes_known() > index)

    def kill_node(self, index):
        """End a node and its workers at once, as a power cut would. The head is 0."""
        _kill_tagged(self._tag(index))
        self.nodes[index].kill()
        self.nodes[index].wait()

    def _tag(self, index):
        return f"{self.folder.name}-{index}"

    def _nodes_known(self):
        headers = {"Authorization": f"Bearer {self.env['RAY_AUTH_TOKEN']}"}
        with urllib.request.urlopen(urllib.request.Request(f"{self.jobs_url}/api/v0/nodes", headers=headers)) as reply:
            return json.load(reply)["data"]["result"]["total"]


@contextmanager
def start_cluster(head=None, *others):
    """A head with the Jobs API, and more nodes: `start_cluster({"CPU": 1}, {"CPU": 1, "GPU": 1})`."""
    cluster = Cluster(Path(tempfile.mkdtemp(prefix="ray-", dir="/tmp")))  # a socket's path must be short
    try:
        for resources in [head or {"CPU": 2}, *others]:
            cluster.add_node(resources)
        yield cluster
    finally:
        for index in reversed(range(len(cluster.nodes))):
            cluster.kill_node(index)
        shutil.rmtree(cluster.folder, ignore_errors=True)
