"""From files as people have them to typed rows.

`source` finds the files and settles their `column_types`, `splits` reads them, and `rows` gives all of them one form.
A `reader` hides a file's format (`parquet`, `delimited`, `workbook`) and layout (`wide`). `delta` and `iceberg` only
say which Parquet files count. `queries` copies a database's rows to files, and `joins` says how further tables fit.
"""
