"""The forecasting task. `nightly` is the whole night, from top to bottom."""
