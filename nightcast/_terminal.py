"""The live display: the stages that have ended, the one that is running, and under it each model in training."""

import math
import sys
import time

from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.padding import Padding
from rich.progress_bar import ProgressBar
from rich.spinner import Spinner
from rich.table import Column, Table
from rich.text import Text

from nightcast.pipelines.core.progress import Say, Standings

ENDED, FAILED = Text("✓", "green"), Text("✗", "red")
BAR_COLUMNS = 72  # a narrower terminal has no room for the bars
STYLES = {"waiting": "dim", "done": "green", "failed": "red"}


class Display:
    def __init__(self) -> None:
        self.stage, self.stage_started = "", time.monotonic()
        self.standings: Standings = {}
        self.console = Console()
        self.spinner = Spinner("dots", style="cyan")
        self.live = Live(
            console=self.console,
            get_renderable=self._running,
            refresh_per_second=4,
            transient=True,
            redirect_stderr=bool(sys.stderr and sys.stderr.isatty()),
        )

    def __enter__(self) -> Say:
        return self.say

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        if self.stage:
            self.live.stop()
            self.console.print(self._line(FAILED if error else ENDED))

    def say(self, news: str | Standings) -> None:
        if not isinstance(news, str):
            self.standings = news
            return
        ended = self._line(ENDED) if self.stage else None
        self.stage, self.standings, self.stage_started = news, {}, time.monotonic()
        if ended:
            self.live.refresh()
            self.console.print(ended)
        else:
            self.live.start(refresh=True)
            self.console.show_cursor()  # a run that is killed could not show it again

    def _running(self) -> RenderableType:
        line = self._line(self.spinner)
        return Group(line, Padding.indent(self._models(), 9)) if self.standings else line

    def _line(self, mark: RenderableType) -> Table:
        """Paths and models' names are the user's, so they go in as Text, which is not read as markup."""
        line = Table.grid(Column(width=1), Column(width=6, justify="right"), Column(overflow="fold"), padding=(0, 1))
        line.add_row(mark, Text(f"{time.monotonic() - self.stage_started:.0f} s", "dim"), Text(self.stage))
        return line

    def _models(self) -> Table:
        table = Table.grid(padding=(0, 2))
        for model, standing in self.standings.items():
            loss = "" if standing.loss is None else f"loss {standing.loss:.3f}"
            cells: list[RenderableType] = [Text(model), loss, Text(standing.state, STYLES.get(standing.state, ""))]
            if standing.allowed:
                bar = ProgressBar(standing.allowed, standing.allowed - standing.left, width=10, complete_style="cyan")
                cells += [*[bar] * (self.console.width >= BAR_COLUMNS), f"≤ {math.ceil(standing.left)} s left"]
            table.add_row(*cells)
        return table
