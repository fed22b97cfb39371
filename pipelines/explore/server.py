"""HTTP on loopback. Every answer is made in memory, so no address can lead to a file."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any

from ..core.config_file import load_config
from ..core.errors import InputError
from ..forecast.inputs.config import ForecastConfig
from .site import Answer, Site

# A web page elsewhere can point its own name at this machine, but its requests then carry that name.
# Any port will do, as a tunnel may change it.
OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1)(:\d+)?", re.IGNORECASE)
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}


def serve(config: Path, overrides: Sequence[str], port: int) -> None:
    """Until Ctrl-C."""
    with open_server(load_config(ForecastConfig, config, overrides), port) as server, suppress(KeyboardInterrupt):
        print(f"Open http://127.0.0.1:{server.server_port}/ in a browser. Ctrl-C stops the server.", flush=True)
        server.serve_forever()


def open_server(config: ForecastConfig, port: int) -> ThreadingHTTPServer:
    """Port 0 takes any that is free."""
    handler = partial(_Handler, Site(config))
    try:
        return ThreadingHTTPServer(("127.0.0.1", port), handler)
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}: {error.strerror}. Choose another with --port.") from None


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, site: Site, *connection: Any) -> None:
        self.site = site
        with suppress(ConnectionError):  # the browser has moved on
            super().__init__(*connection)

    def do_GET(self) -> None:
        if OWN_HOST.fullmatch(self.headers.get("Host", "")):
            answer = self.site.answer(self.path)
        else:
            answer = Answer("Nightcast answers only as localhost or 127.0.0.1.", HTTPStatus.MISDIRECTED_REQUEST)
        body = answer.text.encode("utf-8-sig" if answer.file else "utf-8")  # Excel needs the mark to read UTF-8
        headers = {
            "Content-Type": f"text/{'csv' if answer.file else 'html'}; charset=utf-8",
            "Content-Length": len(body),
        }
        if answer.file:
            headers["Content-Disposition"] = f'attachment; filename="{answer.file}"'
        self.send_response(answer.status)
        for name, value in (HEADERS | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Requests are not logged."""
