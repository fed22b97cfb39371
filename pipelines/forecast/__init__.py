"""Forecasting. `nightly` is the whole night, and each folder imports only those before it:

inputs, adjustments, members, forecaster, learning, outputs.
"""
