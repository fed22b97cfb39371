"""The published sums over steps of one series or total: the start of the horizon, and calendar periods."""

from dataclasses import dataclass

from ..core.words import span
from ..forecast.inputs.periods import WORDS, periods_after
from .detail import Detail
from .index import Index


@dataclass(frozen=True)
class Sum:
    name: str  # such as "Next 7 days" or "Month"
    first: int  # step
    last: int
    values: dict[str, float]  # `actual` for the part that has happened, and the published columns


def sums_of(index: Index, entry: int, target: int, detail: Detail) -> list[Sum]:
    rows = index.shelves["sums"].find(int(index.entries.key[entry]))
    sums = []
    for row in rows.to_pylist() if rows else ():
        if row["target"] != target:
            continue
        steps = row["step"]
        if kind := row.get("period"):
            period = periods_after(detail.origin, steps, kind, detail.calendar)[-1]
            name = WORDS[kind].capitalize()
            before = period.steps.start - period.elapsed
        else:
            name = f"Next {span(detail.calendar, steps)}"
            before = 0
        values = {"actual": row["actual"] if kind else 0.0} | {each: row[each] for each in detail.published}
        sums.append(Sum(name, detail.origin + 1 + before, detail.origin + steps, values))
    return sums
