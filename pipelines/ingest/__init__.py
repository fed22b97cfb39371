"""From typed rows to a panel on one time grid.

A `row_summary` decides the `grid_spec`. The `shuffle` sends the rows in `pieces` to blocks of whole series, which
are put on the `grid`. The blocks' `counts` add up to the `survey`.
`stage` runs that on Ray, and `frame` in memory.
"""
