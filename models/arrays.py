"""Tables that are dataclasses of arrays."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class ParallelArrays:
    """Each field that is an array has a row for each item. Any other field holds for all items."""

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        joined = {name: np.concatenate([getattr(part, name) for part in parts]) for name in parts[0]._arrays()}
        return replace(parts[0], **joined)

    def where(self, chosen: np.ndarray | int) -> Self:
        """The items that a mask or some positions choose."""
        return replace(self, **{name: array[chosen] for name, array in self._arrays().items()})

    def _arrays(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)}
