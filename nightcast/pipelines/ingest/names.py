"""Column names: finding the config's among a file's, and keeping them apart from the output's."""

import re
import unicodedata
from collections.abc import Sequence

from nightcast.pipelines.errors import InputError
from nightcast.pipelines.ingest.config import DataConfig
from nightcast.pipelines.ingest.survey import REPAIRS

OUTPUT_COLUMNS = {"target", "step", "origin", "forecast", "model", "status", "reason", *REPAIRS}


def display_name(name: str) -> str:
    """A pandas index without a name goes by `index`."""
    return "index" if name in ("", "__index_level_0__") else name


def match_columns(wanted: Sequence[str], found: Sequence[str]) -> dict[str, int]:
    """The position of each wanted name that is there. Case and spacing count only if they must."""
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


def fold(name: str) -> str:
    return re.sub(r"[\s_\ufeff\u200b]+", " ", unicodedata.normalize("NFKC", name)).strip().casefold()


def output_names(data: DataConfig) -> tuple[list[str], str, list[str]]:
    """The names of the id columns and the time column in the output, and a warning for each that had to change."""
    taken = OUTPUT_COLUMNS | ({"time"} if len(data.time) > 1 else set())
    warnings = []

    def rename(name: str, suffix: str) -> str:
        if name not in taken and not re.fullmatch(r"q\d+(_\d+)?", name):
            return name
        new = name + suffix
        while new in (*data.id, *data.time):
            new += "_"
        warnings.append(f"Column `{name}` is named `{new}` in the output, which has a `{name}` of its own.")
        return new

    ids = [rename(name, "_id") for name in data.id]
    return ids, rename(data.time[0], "_time") if len(data.time) == 1 else "time", warnings
