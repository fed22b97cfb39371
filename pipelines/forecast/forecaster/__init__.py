"""A trained forecaster: how it blends its members, forecasts a block, reconciles totals, and is stored."""
