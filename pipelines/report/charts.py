"""A chart as plain values, which charts.js hands to uPlot in the browser."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..core.calendar import DAY, WEEK, WEEKDAYS, Calendar, show, to_wall

Values = Sequence[float | None] | np.ndarray  # one for each label, with NaN or None for a gap
Style = Literal["actual", "result", "dashed", "other", "stepped", "mark", "base", "bar"]


@dataclass(frozen=True)
class Line:
    """Each `other` line and each `bar` gets a colour of its own. Bars are stacked, on the `base`."""

    name: str
    style: Style
    values: Values


@dataclass(frozen=True)
class Band:
    name: str
    lower: Values
    upper: Values


@dataclass(frozen=True)
class Chart:
    title: str
    note: str
    labels: list[str]  # of the places along the x axis
    lines: list[Line]
    bands: list[Band] = field(default_factory=list)
    remarks: dict[int, str] = field(default_factory=dict)  # on some places, shown on hover
    shaded: list[int] = field(default_factory=list)  # places, such as holidays
    origin: int | None = None  # the last place of the past
    first_shown: int = 0  # earlier places appear on zooming out
    from_zero: bool = False
    in_percent: bool = False

    def for_browser(self) -> dict[str, Any]:
        return vars(self) | {
            "lines": [vars(line) | {"values": _listed(line.values)} for line in self.lines],
            "bands": [vars(band) | {"lower": _listed(band.lower), "upper": _listed(band.upper)} for band in self.bands],
        }


def time_labels(calendar: Calendar, steps: Iterable[int]) -> list[str]:
    """Such as "Fri 2025-03-07 08:00". Steps of a week or more get no weekday."""
    walls = to_wall(calendar.instants(np.fromiter(steps, np.int64)), calendar.zone).tolist()
    labels = [show(wall, None, calendar.spelling) for wall in walls]
    if not calendar.has_dates or calendar.duration >= WEEK:
        return labels
    if calendar.duration < DAY:
        labels = [label if " " in label else f"{label} 00:00:00" for label in labels]
    if all(label.endswith(":00") for label in labels):
        labels = [label.removesuffix(":00") for label in labels]
    return [f"{WEEKDAYS[(wall // DAY + 3) % 7].title()} {label}" for wall, label in zip(walls, labels, strict=True)]


def _listed(values: Values) -> list[float | None]:
    return [float(f"{value:.9g}") if np.isfinite(value) else None for value in np.array(values, float).tolist()]
