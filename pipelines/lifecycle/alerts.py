"""Telling a webhook, and the readers of the latest run, of a run that failed, was held or is degraded."""

import json
import os
import urllib.request
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlsplit

from ..core.config import Config
from ..core.errors import cause_of
from ..core.outages import retried
from ..core.storage import redact
from ..publish import Notice, post_notice

PAUSES = (1, 4)  # seconds before each further try
TIMEOUT = 10
FAULTS = (OSError, ValueError, HTTPException)
MOVED = (301, 307, 308)  # 302 and 303 often lead to a login page, which would answer 200


class _PostAgain(urllib.request.HTTPRedirectHandler):
    """Follows a webhook that has moved on its own host. Python's own handler would follow with an empty GET."""

    def redirect_request(
        self, req: urllib.request.Request, fp: Any, code: int, msg: str, headers: Any, newurl: str
    ) -> urllib.request.Request | None:
        old = urlsplit(req.full_url)
        new = urlsplit(newurl)
        if code in MOVED and new.hostname == old.hostname and new.scheme in (old.scheme, "https"):
            return urllib.request.Request(newurl, req.data, req.headers)
        return None


@contextmanager
def alerting(config: Config, run_id: str | None = None) -> Iterator[None]:
    """Report whatever error leaves this block."""
    try:
        yield
    except Exception as error:
        if undelivered := alert(config, "failed", [cause_of(error)], run_id):
            error.add_note(undelivered)
        raise


@contextmanager
def noticing(output: str) -> Iterator[None]:
    """Around a night. Its notice goes up at once, as a night that is killed can write nothing more."""
    began = datetime.now(UTC)
    post_notice(output, Notice("unfinished", began, []))
    try:
        yield
    except Exception as error:
        post_notice(output, Notice("failed", began, [cause_of(error)]))
        raise


def alert(config: Config, outcome: str, causes: Sequence[str], run_id: str | None = None) -> str | None:
    """Post to the webhook, if there is one. Returns a sentence if that could not be done."""
    url = os.environ.get("NIGHTCAST_WEBHOOK") if config.webhook is None else config.webhook
    if not url:
        return None
    causes = [redact(cause) for cause in causes]
    text = f"Nightcast run of {config.name}: {outcome}. {' '.join(causes)}"
    # Chat services show `text`, and would read a user's <…> as a link or a mention.
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    body = {"text": text, "name": config.name, "outcome": outcome, "causes": causes, "run_id": run_id}
    try:
        retried(lambda: _post(url, body), PAUSES, when=lambda error: isinstance(error, FAULTS))
    except FAULTS as error:  # its message may hold the URL, which is a secret
        answer = f"status {error.code}" if isinstance(error, HTTPError) else type(error).__name__
        return f"The webhook could not be told ({answer}). Check `webhook`."
    return None


def _post(url: str, body: dict[str, Any]) -> None:
    request = urllib.request.Request(url, json.dumps(body).encode(), {"Content-Type": "application/json"})
    urllib.request.build_opener(_PostAgain).open(request, timeout=TIMEOUT).close()
