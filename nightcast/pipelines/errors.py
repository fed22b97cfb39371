"""The one error that users are meant to read."""


class InputError(ValueError):
    """The config or the data is at fault. The message names the cause and the remedy."""
