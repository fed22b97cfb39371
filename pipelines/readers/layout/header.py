"""Finding the header among the first rows of a CSV file or a sheet: below any titles, and perhaps two rows deep."""

import re
from collections.abc import Sequence
from itertools import pairwise

from ..cells.names import count_matches
from .time_labels import month_number

Row = Sequence[str]
YEAR = re.compile(r"(19|20)\d\d")
NUMBER = re.compile(r"[-+]?[.,]?\d[\d,]*(\.\d*)?(e[-+]?\d+)?%?", re.IGNORECASE)


def find_header(rows: Sequence[Row], wanted: Sequence[str] = (), is_wide: bool = False) -> tuple[int, list[str]]:
    """The index of the header's last row, and the columns' names. The rows are trimmed, and none is empty."""
    rows = _with_time_headings(rows)
    filled = [sum(map(bool, row)) for row in rows]
    usual = sorted(filled)[len(filled) // 2]

    def is_full(index: int) -> bool:
        return filled[index] >= usual or (not rows[index][0] and filled[index] == usual - 1)

    candidates = range(min(len(rows), 100))
    single = max(candidates, key=lambda index: (count_matches(wanted, rows[index]), is_full(index)))
    for index in range(min(max(candidates, key=is_full) + 1, len(rows) - 2)):
        if stacked := _stack(rows[index : index + 3], usual):
            depth, names = stacked
            if count_matches(wanted, names) + (is_wide or not wanted) > count_matches(wanted, rows[single]):
                return index + depth - 1, names
    return single, list(rows[single])


def _with_time_headings(rows: Sequence[Row]) -> Sequence[Row]:
    """Statistics offices leave the headings over a year and its month or quarter blank."""
    first = next((i for i, row in enumerate(rows) if len(row) > 2 and YEAR.fullmatch(row[0])), 0)
    above = [i for i, row in enumerate(rows[:first]) if any(row[1:])]
    if not above or any(any(rows[i][:2]) for i in above):
        return rows
    parts = [row[1] for row in rows[first:] if len(row) > 2 and YEAR.fullmatch(row[0])]
    are_months = all(map(month_number, parts)) or set(parts) == {str(month) for month in range(1, 13)}
    if not are_months and not set(parts) <= {"Q1", "Q2", "Q3", "Q4"}:
        return rows
    headings = ["year", "month" if are_months else "quarter"]
    return [[*headings, *row[2:]] if i == above[0] else row for i, row in enumerate(rows)]


def _stack(rows: Sequence[Row], usual: int) -> tuple[int, list[str]] | None:
    """If the first two of three rows make one header: its depth, and names such as `2024 Jan` or `North sales`."""
    width = max(len(row) for row in rows)
    upper, lower, below = ([*row, *[""] * (width - len(row))] for row in rows)
    groups = [cell for cell in upper[1:] if cell]
    if not groups or sum(bool(a or b) for a, b in zip(upper, lower, strict=True)) < usual - 1:
        return None
    years = [position for position, cell in enumerate(upper) if YEAR.fullmatch(cell)]
    parts = [cell for cell in lower[years[0] :] if cell] if years else []
    # A label spans columns if it is repeated or followed by a blank, with names below.
    has_spans = any(a and b in (a, "") and under for (a, b), under in zip(pairwise(upper), lower[1:], strict=True))
    divides_years = has_spans and len(parts) > 2 and _are_parts_of_a_year(parts)
    if not divides_years and any(NUMBER.fullmatch(cell) and not YEAR.fullmatch(cell) for cell in lower):
        return None
    # pandas writes the names of its index in a third row.
    index = [cell for cell in below if cell]
    has_index = 0 < len(index) < width - 1 and below[: len(index)] == index and not re.search(r"\d", "".join(index))
    has_index = has_index and all(lower[len(index) :]) and not any(lower[: len(index) - 1])
    labels = [cell for cell in lower if cell]
    needs_upper = len(set(labels)) < len(labels) or (bool(upper[0]) and not lower[0] and len(labels) > 1)
    if not (divides_years or has_index or (has_spans and (needs_upper or len(set(groups)) < len(groups)))):
        return None
    names, group = [], ""
    for position, (above, name) in enumerate(zip(upper, lower, strict=True)):
        group = above or (group if name else "")
        names.append(name if name == group else f"{group} {name}".strip())
        group = group if name and position else ""  # only a label over another can span columns
    return (3, index + names[len(index) :]) if has_index else (2, names)


def _are_parts_of_a_year(cells: Sequence[str]) -> bool:
    if all(cell.isdecimal() for cell in cells):  # counting up, as values would not
        return all(int(b) in (int(a) + 1, 1) and a != b for a, b in pairwise(cells))
    parts = [cell for cell in cells if month_number(cell) or re.fullmatch(r"[QMW]\d\d?", cell, re.IGNORECASE)]
    return len(parts) > len(cells) / 2
