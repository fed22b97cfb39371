"""From files and databases to columns, as they are stored."""
