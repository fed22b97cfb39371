"""Ray takes many of its settings only from the environment, or from globals."""

import os
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from inspect import getattr_static


@contextmanager
def variables(values: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables for a while. Changes that others make meanwhile stay."""
    with ExitStack() as stack:
        for name in values:
            if name in os.environ:
                stack.callback(os.environ.update, {name: os.environ[name]})
            else:
                stack.callback(os.environ.pop, name, None)
        os.environ.update(values)
        yield


@contextmanager
def attributes(owner: object, **values: object) -> Iterator[None]:
    """Replace attributes for a while."""
    with ExitStack() as stack:
        for name, value in values.items():
            stack.callback(setattr, owner, name, getattr_static(owner, name))
            setattr(owner, name, value)
        yield
