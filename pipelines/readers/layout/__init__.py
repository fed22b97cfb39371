"""Which files hold the table, where its header is, and its long form."""
