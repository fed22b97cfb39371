"""A real MariaDB server on loopback, in a temporary folder."""

import getpass
import os
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import sqlalchemy as sa

from tests.clusters import free_port, wait_until
from tests.postgres import PASSWORD


def find_server():
    return shutil.which("mariadbd", path=f"{os.environ['PATH']}:/usr/sbin")


class MariaDb:
    def __init__(self):
        self.port = free_port()

    def url(self, database=""):
        return f"mysql+pymysql://planner:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def execute(self, statement):
        with sa.create_engine(self.url(), poolclass=sa.NullPool).begin() as connection:
            connection.exec_driver_sql(statement)


@contextmanager
def running_mariadb(program):
    with tempfile.TemporaryDirectory(prefix="mariadb-", dir="/tmp") as folder:  # a socket's path must be short
        server = MariaDb()
        log = Path(folder, "log.err")
        options = ["--no-defaults", f"--datadir={folder}/data", f"--user={getpass.getuser()}", "--skip-name-resolve"]
        options += ["--innodb-log-file-size=4M", "--innodb-flush-method=nosync", "--debug-no-sync"]
        subprocess.run(["mariadb-install-db", *options, "--skip-test-db"], check=True, capture_output=True)
        Path(folder, "login.sql").write_text(f"grant all on *.* to planner@'127.0.0.1' identified by '{PASSWORD}';\n")
        options += ["--bind-address=127.0.0.1", f"--port={server.port}", f"--socket={folder}/socket"]
        options += [f"--init-file={folder}/login.sql", f"--log-error={log}"]
        with subprocess.Popen([program, *options], stderr=subprocess.DEVNULL) as process:
            try:
                wait_until(lambda: process.poll() is not None or "ready for connections" in log.read_text())
                assert process.poll() is None, log.read_text()
                yield server
            finally:
                process.kill()
