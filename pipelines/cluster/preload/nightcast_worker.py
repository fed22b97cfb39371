"""Importing Ray Data and torch would set off hundreds of fruitless collections, which doubles the time it takes."""

import gc

gc.set_threshold(100_000)
