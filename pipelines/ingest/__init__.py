"""From typed rows to a panel on one time grid.

A `row_summary` decides the `grid_spec`. The `shuffle` divides the rows into `buckets` of whole series, each of which is
put on the `grid` as a block. The blocks' `counts` add up to the `survey`. `stage` runs that on Ray, and `frame` in
memory.
"""
