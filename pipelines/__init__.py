"""The stages and the data between them. Private."""
