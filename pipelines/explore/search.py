"""Finding and sorting the rows of the list. A row is one target of one series or total."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from .index import Index

PAGE_ROWS = 50
SORTS = ("name", "size", "change", "error", "status")


@dataclass(frozen=True)
class Query:
    text: str = ""
    level: str = ""  # all levels, if blank
    target: str = ""  # all targets
    sort: str = "name"
    page: int = 1


def search(index: Index, query: Query, within: int | None = None) -> tuple[list[tuple[int, int]], int]:
    """The entry and target of each row of one page, and the count of all rows. `within` is a total to keep to."""
    entries, targets = index.entries, index.published.config.data.targets
    chosen = entries.having(entries.named(within) if within is not None else {})
    chosen &= entries.at(query.level) if query.level else True
    chosen = chosen[:, None] & np.array([query.target in ("", name) for name in targets])
    exact = np.zeros(len(chosen), np.int16)
    words = query.text.lower().split()
    # A word that names a column, as in "store 17", is not looked for in the labels.
    for word in [word for word in words if word not in map(str.lower, entries.labels)] or words:
        in_labels = np.asarray(pc.match_substring(index.searched, word))
        chosen &= in_labels[:, None] | np.array([len(targets) > 1 and word in name.lower() for name in targets])
    for text in {*words, " ".join(words)} - {""}:
        exact += np.asarray(pc.match_substring(index.searched, f"\n{text}\n"))
    rows = np.flatnonzero(chosen)
    if not len(rows):
        return [], 0

    size = np.abs(index.figures.size.ravel()[rows])
    ranks = {
        "name": lambda: [exact[rows // len(targets)]],
        "size": lambda: [size],
        "change": lambda: [np.abs(index.figures.change.ravel()[rows]), size],
        "error": lambda: [index.figures.harm.ravel()[rows], size],
        "status": lambda: [entries.status.ravel()[rows]],
    }[query.sort]()
    top = _greatest(ranks, min(query.page * PAGE_ROWS, len(rows)))
    return [divmod(int(row), len(targets)) for row in rows[top[(query.page - 1) * PAGE_ROWS :]]], len(rows)


def _greatest(ranks: list[np.ndarray], count: int) -> np.ndarray:
    """The first `count` places by each rank in turn, greatest first and NaN last. The others are never sorted."""
    keys = [-np.nan_to_num(rank, nan=-1) for rank in ranks]
    running = np.flatnonzero(keys[0] <= np.partition(keys[0], count - 1)[count - 1])
    return running[np.lexsort([key[running] for key in keys[::-1]])[:count]]
