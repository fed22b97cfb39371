"""The one error that users are meant to read, and the warnings that a Python caller gets."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Sequence

from .credentials import redact


class InputError(ValueError):
    """The config or the data is at fault. The message names the cause and the remedy."""


def one_line(error: BaseException) -> str:
    """An error as a note can hold it. Ray's errors end with their cause, after a traceback."""
    lines = redact(str(error)).strip().splitlines() or [""]
    has_traceback = any(line.lstrip().startswith('File "') for line in lines)
    return (lines[-1] if has_traceback else f"{type(error).__name__}: {lines[0]}")[:400]


def cause_of(error: BaseException) -> str:
    """A message that was written for the user stays whole."""
    return redact(str(error)) if isinstance(error, InputError) else one_line(error)


def unknown(kind: str, name: str, known: Sequence[str]) -> str:
    """Say that `name` is not among `known`, and which is nearest."""
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)
    return f"Unknown {kind} `{name}`." + (f" Did you mean `{nearest[0]}`? Known: {', '.join(known)}." if known else "")


def warn_of(notes: Iterable[str]) -> None:
    """As Python warnings, from the first caller outside this package."""
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
        level += 1
    for note in notes:
        warnings.warn(note, stacklevel=level)
