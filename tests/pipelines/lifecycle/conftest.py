import json
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from types import SimpleNamespace

import pytest

from nightcast.pipelines.lifecycle import alerts


@pytest.fixture
def webhook(monkeypatch):
    """Refuses as many posts as `refusals` says, and keeps the others. `moved` has a status and a place by path."""
    monkeypatch.setattr(alerts, "PAUSES", (0, 0))
    hook = SimpleNamespace(posts=[], refusals=0, moved={})

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response_only(200)
            self.end_headers()

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if self.path in hook.moved:
                status, place = hook.moved[self.path]
                self.send_response_only(status)
                self.send_header("Location", place)
                self.end_headers()
                return
            hook.refusals -= 1
            hook.posts += [body] if hook.refusals < 0 else []
            self.send_response_only(200 if hook.refusals < 0 else 503)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        hook.url = f"http://127.0.0.1:{server.server_port}/services/hunter2"
        yield hook
        server.shutdown()
