"""Nightly batch forecasting on Ray."""
