"""Telling those who look at the latest run that a later night has not replaced it."""

import html
import json
import re
from contextlib import suppress
from dataclasses import asdict, dataclass
from datetime import datetime

from ..core import storage
from ..core.errors import InputError
from ..core.words import moment
from .layout import REPORT, Output, pointed_run, run_folder

NOTICE = "notice.json"
NOTICE_VERSION = 1
OUTCOMES = {
    "unfinished": "has not finished. It is still at work, or was killed",
    "failed": "failed",
    "held": "was held",
}
STYLE = "margin-bottom: 1em; padding: .8em 1em; border-left: 6px solid #c0392b; background: #fdecea"


@dataclass(frozen=True)
class Notice:
    outcome: str  # a key of OUTCOMES
    began: datetime
    causes: list[str]

    def __str__(self) -> str:
        headline = f"The run that began at {moment(self.began)} {OUTCOMES[self.outcome]}."
        return " ".join([headline, *self.causes, "What follows is from an earlier run."])


def read_notice(output: Output) -> Notice | None:
    record = _read(output)
    return Notice(record["outcome"], datetime.fromisoformat(record["began"]), record["causes"]) if record else None


def post_notice(output: Output, notice: Notice) -> None:
    """Raises nothing of storage's, as that may be the very reason why the night has failed."""
    with suppress(OSError, InputError):
        if latest := pointed_run(output):
            record = {"format_version": NOTICE_VERSION, "above": latest, **asdict(notice)}
            storage.write_bytes(storage.join(output, NOTICE), json.dumps(record, default=datetime.isoformat).encode())
            stamp_report(output, latest, "notice", str(notice))


def withdraw_notice(output: Output) -> None:
    if record := _read(output):
        storage.remove(storage.join(output, NOTICE))
        stamp_report(output, record["above"], "notice", "")


def stamp_report(output: Output, run_id: str, name: str, text: str) -> None:
    """Put `text` at the top of a run's report, in place of any earlier stamp of that name."""
    uri = storage.join(run_folder(output, run_id), REPORT)
    with suppress(FileNotFoundError):  # a run may be published without its report
        page = re.sub(rf'<aside id="{name}".*?</aside>', "", storage.read_bytes(uri).decode(), flags=re.DOTALL)
        stamp = f'<aside id="{name}" style="{STYLE}">{html.escape(text)}</aside>' if text else ""
        storage.write_bytes(uri, page.replace("<body>", f"<body>{stamp}", 1).encode())


def _read(output: Output) -> dict | None:
    with suppress(FileNotFoundError, ValueError):  # the next night writes over a damaged one
        return json.loads(storage.read_bytes(storage.join(output, NOTICE)))
    return None
