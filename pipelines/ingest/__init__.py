"""From typed rows to a panel on one time grid.

1. A summary of all rows (`row_summary`) decides the calendar and the origin (`grid_spec`, `origin`).
2. The rows are divided into buckets of whole series (`shuffle`, `buckets`).
3. Each bucket is put on the time grid, and becomes one block of the panel (`grid`). There the rules apply
   for rows that share a time (`merge`, `conflicts`) and for rows that are absent (`absence`).
4. The blocks' counts add up to a description of the input (`counts`, `survey`).
5. Joined tables add their columns to each block (`lookup`, `joining`, and on Ray `join_stage`).

`stage` does that on Ray, and `frame` in memory.
"""
