"""A run's progress: a live display on a terminal, and plain lines anywhere else."""

import math
import os
import sys
import time
from contextlib import AbstractContextManager
from threading import Event, Thread

from nightcast.pipelines.core.progress import Say, Standing, Standings

QUIET_SECONDS = 30.0  # after so long a log gets a line; later in a long stage, after a fifth of the time so far


def progress() -> AbstractContextManager[Say]:
    """Shows what is said inside the block. Print a summary only after it has ended."""
    if sys.stdout and sys.stdout.isatty() and os.environ.get("TERM") != "dumb" and "utf" in sys.stdout.encoding.lower():
        from nightcast._terminal import Display

        return Display()
    return Log()


class Log:
    """A line as each stage begins, and one now and then while it lasts."""

    def __init__(self) -> None:
        self.started = self.stage_started = self.last_line = time.monotonic()
        self.stage = ""
        self.standings: Standings = {}
        self.closed = Event()

    def __enter__(self) -> Say:
        Thread(target=self._break_silences, daemon=True).start()
        return self.say

    def __exit__(self, *_: object) -> None:
        self.closed.set()

    def say(self, news: str | Standings) -> None:
        if isinstance(news, str):
            self.stage, self.standings, self.stage_started = news, {}, time.monotonic()
            self._print(news)
        else:
            self.standings = news

    def _break_silences(self) -> None:
        while not self.closed.wait(QUIET_SECONDS / 6):
            now = time.monotonic()
            if self.stage and now - self.last_line >= max(QUIET_SECONDS, (now - self.stage_started) / 5):
                models = [_in_words(*each) for each in self.standings.items() if each[1] != Standing()]
                self._print(f"  {'; '.join(models) or f'Still {self.stage[0].lower()}{self.stage[1:]}'}")

    def _print(self, text: str) -> None:
        self.last_line = time.monotonic()
        print(f"{self.last_line - self.started:5.0f} s  {text}\n", end="", flush=True)  # in one write, as threads print


def _in_words(model: str, standing: Standing) -> str:
    facts = [] if standing.loss is None else [f"loss {standing.loss:.3f}"]
    if standing.allowed:
        facts.append(f"{standing.state} for up to {math.ceil(standing.left)} s more")
    return f"{model}: {', '.join(facts) or standing.state}"
