"""The largest input that is accepted. Each limit is checked before the memory it guards is spent."""

from .errors import InputError

LIMITS = {
    "targets": 2_000,
    "covariates": 1_000,
    "steps of horizon": 10_000,
    "files": 1_000_000,
    "steps of history": 20_000_000,
    "grid cells in one block": 250_000_000,
    "grid cells": 20_000_000_000,
    "rows of paths": 1_000_000_000,
    "rows of paths in one table in memory": 50_000_000,
    "edited values": 30_000_000,
}


def require_within(name: str, count: float, remedy: str) -> None:
    if count > LIMITS[name]:
        raise InputError(f"This needs {count:,.0f} {name}, and the limit is {LIMITS[name]:,}. {remedy}")
