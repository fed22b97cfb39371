"""What is taken out of a history before any member sees it, and put back into every member's forecast.

Members forecast ordinary days. Closures and the `effects` of known events, the `cleaning` of history and changes
of the `clock` are dealt with once, here, so that no blend of members can forget them. `normal` joins the parts.
"""
