"""Storage that is away for a while."""

import errno
import http.client
import threading
import time
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from nightcast.pipelines.core import object_stores, storage
from nightcast.pipelines.core.errors import InputError
from nightcast.pipelines.core.outages import is_outage
from nightcast.pipelines.readers.source import open_source
from tests.clusters import free_port
from tests.panels import config_for, stores


@contextmanager
def unsteady(endpoint, seconds):
    """A proxy that answers 503 for so long after its first request."""
    first = []

    class Proxy(BaseHTTPRequestHandler):
        def do_GET(self):
            first.append(time.monotonic())
            if first[-1] - first[0] < seconds:
                return self.send_error(503)
            upstream = http.client.HTTPConnection(endpoint)
            upstream.request(self.command, self.path, headers=dict(self.headers))
            reply = upstream.getresponse()
            self.send_response_only(reply.status)
            for name, value in reply.getheaders():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(reply.read())

        do_HEAD = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"127.0.0.1:{server.server_port}"
        server.shutdown()


def test_an_outage_of_seconds_is_waited_out(s3, s3_endpoint):
    storage.write_bytes(path := storage.join(s3, "in.parquet"), stores().to_parquet())
    with unsteady(real := s3_endpoint.removeprefix("http://"), seconds=4) as proxy:
        assert len(open_source(config_for(data={"path": path.replace(real, proxy)}).data, "out").files) == 1


@pytest.mark.parametrize("answers", [True, False])
def test_a_longer_outage_is_not_the_users_fault(monkeypatch, answers):
    monkeypatch.setattr(object_stores, "S3_RETRIES", 1)
    with unsteady(None, seconds=600) as proxy, pytest.raises(OSError) as failure:
        endpoint = proxy if answers else f"127.0.0.1:{free_port()}"
        open_source(config_for(data={"path": f"s3://k:s@b/in?endpoint_override=http://{endpoint}"}).data, "out")
    assert not isinstance(failure.value, InputError)


def test_a_stale_mount_is_an_outage_and_a_damaged_or_forbidden_file_is_not():
    assert is_outage(OSError(errno.ESTALE, "Stale file handle"))
    assert not is_outage(OSError("Couldn't deserialize thrift"))
    assert not is_outage(OSError("AWS Error ACCESS_DENIED during HeadObject operation"))
