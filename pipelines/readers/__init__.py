"""From files as people have them to typed rows.

`source` finds the files and settles their `column_types`, `splits` reads them, and `rows` gives all of them one form.
"""
