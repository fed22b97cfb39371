"""Keeps every test and its subprocesses off the network, and shares the components that are slow to start."""

import gc
import math
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import urllib.request
import uuid
from pathlib import Path

import pytest

from tests.clusters import free_port, wait_until
from tests.mariadb import find_server, running_mariadb
from tests.postgres import find_programs, running_postgres
from tests.pretrained import downloaded, save_random_chronos_2, save_random_chronos_3

OFFLINE = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on Linux too, this keeps Ray on loopback
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "DO_NOT_TRACK": "1",
    "HF_HUB_OFFLINE": "1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_DEFAULT_REGION": "us-east-1",
    "no_proxy": "127.0.0.1,localhost",
    **({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}),
}


def pytest_configure(config):
    """Runs before any test module imports Ray or MLflow, which read these settings once."""
    gc.set_threshold(100_000)  # as the command does, or imports set off hundreds of fruitless collections
    home = Path(tempfile.mkdtemp(prefix="nightcast-home-"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    # Without this file, `ray start --head` asks cloud metadata addresses where it is.
    (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
    os.environ.setdefault("MPLCONFIGDIR", str(Path.home() / ".cache" / "matplotlib"))  # its font list is slow to build
    os.environ.setdefault("HF_HOME", str(Path.home() / ".cache" / "huggingface"))
    for name in list(os.environ):
        if name.startswith(("AWS_", "MLFLOW_", "RAY_ADDRESS", "RAY_API_SERVER_", "RAY_AUTH_", "RAY_JOB_")):
            del os.environ[name]  # a developer's own cluster, bucket or tracking server
    os.environ["OMP_NUM_THREADS"] = "1"  # spinning threads crawl beside Ray's processes
    os.environ.update(OFFLINE, HOME=str(home), RAY_AUTH_TOKEN=secrets.token_hex(32))


def pytest_collection_modifyitems(items):
    for item in items:
        parameters = item.callspec.params.values() if hasattr(item, "callspec") else ()
        servers = {"ray_cluster", "s3_endpoint", "gs", "postgres_server", "mariadb_server"}
        if servers & set(item.fixturenames) or {"s3", "postgres", "mariadb"} & set(map(str, parameters)):
            item.add_marker(pytest.mark.cluster)
    # The slow files go first, so that neither process is left with a long one while the other has finished.
    slow = {item.path for item in items if item.get_closest_marker("cluster")}
    items.sort(key=lambda item: item.path not in slow)


@pytest.fixture(scope="session")
def ray_cluster():
    """One embedded Ray with two CPUs. `connect` finds it initialised and leaves it running."""
    from nightcast.pipelines.cluster.connection import running_ray

    with running_ray(num_cpus=2):
        yield


@pytest.fixture
def in_tasks(ray_cluster, monkeypatch):
    """Networks train in plain Ray tasks, as under a short budget. That spares ten seconds for each Ray Train run."""
    monkeypatch.setattr("nightcast.pipelines.training.train.BRIEF_SECONDS", math.inf)


@pytest.fixture(scope="session")
def tiny_model():
    return downloaded()


@pytest.fixture(scope="session")
def multivariate_model(tmp_path_factory):
    return save_random_chronos_2(tmp_path_factory.mktemp("random"))


@pytest.fixture(scope="session")
def chronos_3(tmp_path_factory):
    return save_random_chronos_3(tmp_path_factory.mktemp("random"))


@pytest.fixture(scope="session")
def s3_endpoint():
    port = free_port()
    command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as server:
        try:
            wait_until(lambda: urllib.request.urlopen(f"http://127.0.0.1:{port}/moto-api/").close() is None)
            yield f"http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture
def s3(s3_endpoint):
    """An empty bucket. Its URI carries the endpoint and credentials, so extend it with `storage.join`."""
    bucket = f"bucket-{uuid.uuid4().hex[:12]}"
    urllib.request.urlopen(urllib.request.Request(f"{s3_endpoint}/{bucket}", method="PUT")).close()
    return f"s3://testing:hunter2secret@{bucket}?endpoint_override={s3_endpoint.removeprefix('http://')}&scheme=http"


@pytest.fixture
def gs(tmp_path):
    """An empty bucket on an emulator of Google Cloud Storage. An anonymous client looks for no credentials."""
    port = free_port()
    options = ["--host=127.0.0.1", f"--port={port}", "--in-memory", "--default-bucket=bucket", "--quiet"]
    with subprocess.Popen([sys.executable, "-m", "gcp_storage_emulator", "start", *options], cwd=tmp_path) as server:
        try:
            wait_until(lambda: socket.create_connection(("127.0.0.1", port)).close() is None)
            yield f"gs://bucket/out?anonymous=true&endpoint_override=http://127.0.0.1:{port}"
        finally:
            server.kill()


@pytest.fixture(scope="session")
def postgres_server():
    """A test that calls its `stop` must call `start` again."""
    pytest.importorskip("psycopg", reason="the driver is not installed: pip install 'nightcast[postgres]'")
    programs = find_programs()
    if not programs:
        pytest.skip("PostgreSQL is not installed: apt-get install postgresql")
    with running_postgres(programs) as server:
        yield server


@pytest.fixture
def postgres(postgres_server):
    """The SQLAlchemy URL of an empty database. It holds the password hunter2secret."""
    import psycopg

    name = f"shop_{uuid.uuid4().hex[:12]}"
    with psycopg.connect(postgres_server.url().replace("+psycopg", ""), autocommit=True) as connection:
        connection.execute(f"create database {name}")
    yield postgres_server.url(name)
    with psycopg.connect(postgres_server.url().replace("+psycopg", ""), autocommit=True) as connection:
        connection.execute(f"drop database {name} with (force)")  # far quicker before its files reach the disk


@pytest.fixture(scope="session")
def mariadb_server():
    pytest.importorskip("pymysql", reason="the driver is not installed: pip install 'nightcast[mysql]'")
    program = find_server()
    if not program:
        pytest.skip("MariaDB is not installed: apt-get install mariadb-server")
    with running_mariadb(program) as server:
        yield server


@pytest.fixture
def mariadb(mariadb_server):
    """The SQLAlchemy URL of an empty database, whose text is Latin-1 unless a table says otherwise."""
    name = f"shop_{uuid.uuid4().hex[:12]}"
    mariadb_server.execute(f"create database {name} character set latin1")
    return mariadb_server.url(name)
