"""From files as people have them to a panel on one time grid.

A row goes: `source` (find the files and settle their `layout`), `pieces` (read), `rows` (one form for all), `sketch`
and `plan` (calendar and origin), `blocks` (shuffle by id), `grid` (the panel), `tally` (the `survey`). `stage` runs
that on Ray, and `frame` in memory. `guess` is `nightcast init`, and `check` is `nightcast check`.
"""
