"""A real PostgreSQL server on loopback, in a temporary folder."""

import os
import pwd
import shutil
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.clusters import free_port

PASSWORD = "hunter2secret"


def find_programs():
    """The folder of the server's programs, or None. Debian keeps them off the PATH."""
    initdb = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    return initdb and Path(initdb).resolve().parent


class Postgres:
    def __init__(self, programs, folder):
        self.programs = programs
        self.folder = folder
        self.port = free_port()
        self.account = {}
        if os.geteuid() == 0:  # the server refuses to run as root
            nobody = pwd.getpwnam("nobody")
            self.account = {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
            os.chown(folder, nobody.pw_uid, nobody.pw_gid)
        password_file = folder / "password"
        password_file.write_text(PASSWORD)
        password_file.chmod(0o644)
        login = ["--username=planner", f"--pwfile={password_file}", "--auth=scram-sha-256"]
        self._call("initdb", *login, "--encoding=UTF8", "--locale=C", "--no-sync")

    def url(self, database="postgres"):
        return f"postgresql+psycopg://planner:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def start(self):
        options = f"-h 127.0.0.1 -p {self.port} -c unix_socket_directories= -c fsync=off -c timezone=UTC"
        self._call("pg_ctl", "start", "--wait", f"--log={self.folder / 'log'}", f"--options={options}")

    def stop(self):
        """Ends every connection at once."""
        self._call("pg_ctl", "stop", "--wait", "--mode=fast")

    def _call(self, program, *arguments):
        command = [self.programs / program, f"--pgdata={self.folder / 'data'}", *arguments]
        result = subprocess.run(command, cwd=self.folder, capture_output=True, text=True, **self.account)
        assert result.returncode == 0, result.stdout + result.stderr


@contextmanager
def running_postgres(programs):
    with tempfile.TemporaryDirectory(prefix="postgres-", dir="/tmp") as folder:  # which any account can reach
        server = Postgres(programs, Path(folder))
        server.start()
        try:
            yield server
        finally:
            server.stop()
