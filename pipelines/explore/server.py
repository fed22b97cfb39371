"""HTTP on loopback. Every answer is made in memory, so no address can lead to a file."""

import re
import secrets
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, quote, urlsplit

from ..core.config_file import load_config
from ..core.errors import InputError
from ..forecast.inputs.config import ForecastConfig
from .site import Answer, Site

# A web page elsewhere can point its own name at this machine, but its requests then carry that name.
# Any port will do, as a tunnel may change it.
OWN_HOST = re.compile(r"(localhost|127\.0\.0\.1)(?::(\d+))?", re.IGNORECASE)
HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": "frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


def serve(config: Path, overrides: Sequence[str], port: int) -> None:
    """Until Ctrl-C."""
    loaded = load_config(ForecastConfig, config, overrides)
    token = secrets.token_hex(24)
    with open_server(loaded, port, token) as server, suppress(KeyboardInterrupt):
        address = f"http://127.0.0.1:{server.server_port}/?token={token}"
        print(f"Open {address} in a browser. Ctrl-C stops the server.", flush=True)
        server.serve_forever()


def open_server(config: ForecastConfig, port: int, token: str) -> ThreadingHTTPServer:
    """Port 0 takes any that is free."""
    handler = partial(_Handler, Site(config), token)
    try:
        return ThreadingHTTPServer(("127.0.0.1", port), handler)
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}: {error.strerror}. Choose another with --port.") from None


class _Handler(BaseHTTPRequestHandler):
    def __init__(self, site: Site, token: str, *connection: Any) -> None:
        self.site = site
        self.token = token
        with suppress(ConnectionError):  # the browser has moved on
            super().__init__(*connection)

    def do_GET(self) -> None:
        host = OWN_HOST.fullmatch(self.headers.get("Host", ""))
        if not host:
            self._send(Answer("Nightcast answers only as localhost or 127.0.0.1.", HTTPStatus.MISDIRECTED_REQUEST))
            return
        cookie = f"nightcast-{host[2] or ''}"  # browsers share cookies between ports
        offered = parse_qs(urlsplit(self.path).query).get("token", [])
        offered += re.findall(rf"{cookie}=(\w+)", self.headers.get("Cookie", ""))
        if any(secrets.compare_digest(each.encode(), self.token.encode()) for each in offered):
            self._send(self.site.answer(self.path), f"{cookie}={self.token}; Path=/; HttpOnly; SameSite=Lax")
        else:
            self._send(
                Answer("Open the address that `nightcast explore` printed, with its token.", HTTPStatus.FORBIDDEN)
            )

    def _send(self, answer: Answer, cookie: str | None = None) -> None:
        body = answer.text.encode("utf-8-sig" if answer.file else "utf-8")  # Excel needs the mark to read UTF-8
        headers = {
            "Content-Type": f"text/{'csv' if answer.file else 'html'}; charset=utf-8",
            "Content-Length": len(body),
        }
        if cookie:
            headers["Set-Cookie"] = cookie
        if answer.file:
            headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{quote(answer.file)}"
        self.send_response(answer.status)
        for name, value in (HEADERS | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        """Requests are not logged."""
