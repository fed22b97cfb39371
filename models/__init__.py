"""The models and their training loop, in plain torch and numpy. Private.

Axes: B batch, L context, H horizon, C channels, Q quantiles, K features.
"""
