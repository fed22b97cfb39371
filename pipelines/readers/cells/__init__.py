"""How a name, a number or a date is spelt in one cell. Nothing here knows of files or tables."""
