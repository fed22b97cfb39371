"""When the search for effects has to stop."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Deadline:
    moment: float = math.inf
    cuts: list[float] = field(default_factory=list)  # the moments, its own or its parts', at which work was left undone

    @classmethod
    def after(cls, seconds: float) -> "Deadline":
        return cls(time.monotonic() + seconds)

    def part(self, share: float) -> "Deadline":
        """After this share of the time that is left."""
        now = time.monotonic()
        return Deadline(now + share * (self.moment - now), self.cuts)

    def has_passed(self) -> bool:
        """To be asked only when there is work left, which then counts as cut."""
        if time.monotonic() < self.moment:
            return False
        self.cuts.append(self.moment)
        return True

    def within(self, work: Iterable[T]) -> Iterator[T]:
        return takewhile(lambda _: not self.has_passed(), work)
