"""Finding the config's columns among a file's."""

import re
import unicodedata
from collections.abc import Sequence

from ...core.errors import InputError


def display_name(name: str) -> str:
    """A pandas index without a name goes by `index`."""
    return "index" if name in ("", "__index_level_0__") else name


def match_columns(wanted: Sequence[str], found: Sequence[str]) -> dict[str, int]:
    """The position of each wanted name that is there. An exact match goes before one that ignores case and spacing."""
    names = [display_name(name) for name in found]
    loose = [fold(name) for name in names]
    positions = {}
    for name in wanted:
        matches = [i for i, each in enumerate(names) if each == name]
        matches = matches or [i for i, each in enumerate(loose) if each == fold(name) and names[i] not in wanted]
        if len(matches) > 1:
            raise InputError(f"{len(matches)} columns are named `{name}`. Rename all but one.")
        if matches:
            positions[name] = matches[0]
    return positions


def count_matches(wanted: Sequence[str], found: Sequence[str]) -> int:
    """For weighing a row or a sheet that may not be the header at all, so a name may repeat."""
    return len(match_columns(wanted, list(dict.fromkeys(found))))


def words(name: str) -> list[str]:
    """`OrderID` and `order_id` both give order, id. A name without letters gives one empty word."""
    return re.findall(r"[a-z]+", re.sub(r"([a-z])([A-Z])", r"\1 \2", name).lower()) or [""]


def fold(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()
