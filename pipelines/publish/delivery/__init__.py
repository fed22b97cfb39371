"""Copying a published table to where its readers want it: a table of a SQL database, or a Delta table.

A destination keeps its own state. Marks on the table say that Nightcast created it and for which config, and each row's
`origin` and `run_id` say how new it is. So a delivery can be repeated at any time, from any machine.
"""

from .delivering import Receipt, deliver, deliver_again

__all__ = ["Receipt", "deliver", "deliver_again"]
