"""Finding and sorting the rows of the list. A row is one target of one series or total."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .index import Index, folded

PAGE_ROWS = 50
SEPARATOR = " · "  # between a name and its target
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
    text, *names = folded(pa.array([query.text, *targets])).to_pylist()

    def matches(word: str) -> np.ndarray:
        in_labels = np.asarray(pc.match_substring(index.searched, word))
        return in_labels[:, None] | np.array([word in name for name in names]) & (len(names) > 1 or word == names[0])

    words = []
    for word in text.replace(SEPARATOR, " ").split():
        found = matches(word)
        # A word that is nowhere, such as store_17, may be several with another mark between them.
        pieces = [] if found.any() else re.findall(r"[^\W_]+", word)
        chosen &= np.all(list(map(matches, pieces)), axis=0) if pieces else found
        words += pieces or [word]
    exact = np.zeros(len(chosen), np.int16)
    for whole in {*words, " ".join(words), text.partition(SEPARATOR)[0]} - {""}:
        exact += np.asarray(pc.match_substring(index.searched, f"\n{whole}\n"))
    rows = np.flatnonzero(chosen)
    if not len(rows):
        return [], 0

    size = np.abs(index.figures.size.ravel()[rows])
    remarkable = [index.figures.skipped, index.figures.edited]
    ranks = {
        "name": lambda: [exact[rows // len(targets)]],
        "size": lambda: [size],
        "change": lambda: [index.figures.change.ravel()[rows], size],
        "error": lambda: [index.figures.harm.ravel()[rows], size],
        "status": lambda: [entries.status.ravel()[rows], *(each.ravel()[rows] for each in remarkable)],
    }[query.sort]()
    top = _greatest(ranks, min(query.page * PAGE_ROWS, len(rows)))
    return [divmod(int(row), len(targets)) for row in rows[top[(query.page - 1) * PAGE_ROWS :]]], len(rows)


def _greatest(ranks: list[np.ndarray], count: int) -> np.ndarray:
    """The first `count` places by each rank in turn, greatest first and NaN last. The others are never sorted."""
    keys = [-np.nan_to_num(rank, nan=-1) for rank in ranks]
    running = np.flatnonzero(keys[0] <= np.partition(keys[0], count - 1)[count - 1])
    return running[np.lexsort([key[running] for key in keys[::-1]])[:count]]
