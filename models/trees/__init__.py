"""Boosted trees: `features` turns windows into rows, and `boosting` learns from them."""
