"""Names, links and numbers as the pages spell them."""

from dataclasses import asdict
from urllib.parse import urlencode

import numpy as np

from ...core.words import percent
from ...forecast.forecaster.sums import SERIES
from ..detail import Detail
from ..index import BLANK, Index
from ..search import Query
from ..why import DATE, HOLIDAYS, Cause

MOST_SHARE = 9.99
EDITS = "Edits"
COMPARED = "compared "  # before the name of a column of `data.compare`


def title(labels: dict[str, str]) -> str:
    """Such as "store 17". A label that starts with its column's name, as store-17 does, stands alone."""
    return ", ".join(
        text if text.lower().startswith(name.lower()) else f"{name} {text or BLANK}" for name, text in labels.items()
    )


def title_of(index: Index, entry: int) -> str:
    return title(index.entries.named(entry)) or index.nameless(index.entries.level_of(entry))


def link(
    index: Index, entry: int | None, target: int | None = None, query: Query | None = None, suffix: str = ""
) -> str:
    """To a series, a total or, with None, the list of all.

    A page's link holds no run, so it always shows the latest. One with the `suffix` of a download is to this run.
    """
    path = "/"
    pairs: list[tuple[str, str]] = []
    if entry is not None:
        level = index.entries.level_of(entry)
        path, pairs = ("/series", []) if level == SERIES else ("/total", [("grouping", level)])
        pairs += [("id", text) for text in index.entries.named(entry).values()]
    if target is not None:
        pairs.append(("target", index.published.config.data.targets[target]))
    asked = {name: value for name, value in asdict(query or Query()).items() if value != getattr(Query, name)}
    pairs += [(name, str(value)) for name, value in asked.items() if name not in dict(pairs)]
    if suffix:
        pairs.append(("run", index.published.runs[0]["run_id"]))
    return f"{path}{suffix}?{urlencode(pairs)}".removesuffix("?")


def value_name(column: str) -> str:
    """A published column, as a table's heading."""
    names = {"actual": "Actual so far", "forecast": "Median", "mean": "Mean", "system": "Mean without edits"}
    if column.startswith(COMPARED):
        return f"“{column.removeprefix(COMPARED)}”"
    return names.get(column) or f"{column[1:].replace('_', '.')}%"


def effect_columns(index: Index, detail: Detail) -> list[tuple[str, np.ndarray]]:
    """What leads from the baseline to the published median, but for what is zero throughout."""
    assert detail.why and detail.by_edits is not None
    columns = [(cause.name, values) for cause, values in detail.why.effects]
    columns += [(rest_name(index), detail.why.rest), (EDITS, detail.by_edits)]
    return [(name, values) for name, values in columns if values.any()]


def rest_name(index: Index) -> str:
    """For where it can come from."""
    sources = ["fit to totals"] * bool(index.published.config.totals)
    sources += ["changed input"] * bool(index.history and index.history.has_changed)
    return " and ".join(sources).capitalize() or "Unexplained"


def in_baseline(index: Index, cause: Cause) -> str:
    if cause.column is None:
        return {HOLIDAYS: "no holiday", DATE: "no special date"}[cause.name]
    spellings = index.history.spellings if index.history else {}
    text = spellings[cause.name].get(cause.usual) if cause.name in spellings else f"{cause.usual:g}"
    return f"{cause.name} blank" if text is None or np.isnan(cause.usual) else f"{cause.name} at {text}"


def amount(value: float, beside: float | None = None, sign: str = "") -> str:
    """With the decimals that give `beside`, or else the value, three digits."""
    if np.isnan(value):
        return "–"
    decimals = int(np.clip(2 - np.floor(np.log10(abs(value if beside is None else beside) or 100)), 0, 12))
    return f"{value:{sign},.{decimals}f}".replace("-", "−") if round(value, decimals) else "0"


def share(value: float, signed: bool = False) -> str:
    if np.isnan(value):
        return "–"
    sign = "−" if value < 0 else "+" * bool(signed and value)
    return f"{sign}{percent(abs(value))}" if abs(value) <= MOST_SHARE else f"over {sign}{MOST_SHARE:.0%}"
