"""Mapping a model over the panel's blocks, and verifying the tables that it writes."""
