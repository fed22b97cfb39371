"""From files as people have them to typed rows, through `formats`, then `layout`, then `values`.

Each imports only those before it, and `cells`. Above them, `source` opens the input and its `joins`, `splits` reads it,
and `frame` does both for a table in memory.
"""
