"""Imported by each worker of an embedded Ray as it starts, which for the first ones is before they have work."""

import gc

gc.set_threshold(100_000)  # importing Ray Data and torch would set off hundreds of fruitless collections

import ray.data  # noqa: E402, F401
