"""What a run says while it works, for whoever shows it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Standing:
    """How far one model's training has come."""

    state: Literal["waiting", "learning", "finishing", "done", "failed"] = "waiting"
    loss: float | None = None  # the lowest so far on held-out data
    allowed: float = 0.0  # the seconds that it may spend in its present state
    left: float = 0.0  # how many of those seconds remain; it may stop sooner


Standings = dict[str, Standing]  # by model
Say = Callable[[str | Standings], None]  # is given a line as each stage begins, and the standings during training
Warn = Callable[[str], None]
