"""From typed rows to a panel on one time grid.

A `row_summary` decides the `grid_spec`. The rows are then shuffled into `blocks` of whole series and put on the `grid`,
and the blocks' `counts` add up to the `survey`. `stage` runs that on Ray, and `frame` in memory.
"""
