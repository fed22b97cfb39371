"""The one error that users are meant to read."""

import difflib
from collections.abc import Sequence


class InputError(ValueError):
    """The config or the data is at fault. The message names the cause and the remedy."""


def unknown(kind: str, name: str, known: Sequence[str]) -> str:
    """Say that `name` is not among `known`, and which is nearest."""
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0)
    return f"Unknown {kind} `{name}`." + (f" Did you mean `{nearest[0]}`? Known: {', '.join(known)}." if known else "")
