"""How the driver learns of each model's loss while the workers train: through a small file beside the checkpoints.

Ray Train's own reports would make all workers wait for each other and for its controller.
"""

import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import asdict, replace
from threading import Event, Thread

from ..core import storage
from ..core.progress import Say, Standing, Standings
from .results import Curve


class Board:
    """Where a worker notes how its models stand."""

    def __init__(self, models: Iterable[str] = ()) -> None:
        self._standings = {model: Standing() for model in models}
        self._began = time.monotonic()

    @contextmanager
    def training(self, model: str, seconds: float, *, final: bool) -> Iterator[None]:
        """Around one model's turn. The `final` turn includes the held-out rows, so it has no loss of its own."""
        self._began = time.monotonic()
        loss = self._standings.get(model, Standing()).loss if final else None
        self._standings[model] = Standing("finishing" if final else "learning", loss, seconds)
        try:
            yield
        except Exception:
            self._standings[model] = Standing("failed")
            raise
        self._standings[model] = Standing("done" if final else "waiting", self._standings[model].loss)

    def note(self, curve: Curve) -> None:
        """After each round of the model whose turn it is."""
        for model, standing in self._standings.items():
            if standing.state == "learning":
                self._standings[model] = replace(standing, loss=min(loss for _, _, loss in curve))

    def standings(self) -> Standings:
        spent = time.monotonic() - self._began
        return {
            model: replace(each, left=max(each.allowed - spent, 0)) for model, each in self._standings.copy().items()
        }


def posting(board: Board, uri: str, every: float) -> AbstractContextManager[None]:
    """On a worker: keep the file at `uri` up to date. If a cancelled run has removed its folder, that stays gone."""
    filesystem, path = storage.locate(uri)

    def post() -> None:
        text = json.dumps({model: asdict(each) for model, each in board.standings().items()})
        with filesystem.open_output_stream(path) as file:
            file.write(text.encode())

    return _repeating(post, every)


def watching(uris: Sequence[str], say: Say, every: float) -> AbstractContextManager[None]:
    """On the driver: say what the workers' files hold, whenever that has changed."""
    standings: Standings = {}

    def look() -> None:
        before = dict(standings)
        for uri in uris:
            with suppress(FileNotFoundError, json.JSONDecodeError):  # its worker is still starting, or writing
                posted = json.loads(storage.read_bytes(uri))
                standings.update({model: Standing(**each) for model, each in posted.items()})
        if standings != before:
            say(dict(standings))

    return _repeating(look, every)


@contextmanager
def _repeating(action: Callable[[], None], every: float) -> Iterator[None]:
    """In a thread, and no more once the block is left. Training matters more than its news, so errors are ignored."""
    stopped = Event()

    def repeat() -> None:
        while not stopped.wait(every):
            with suppress(Exception):
                action()

    thread = Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stopped.set()
        thread.join()
