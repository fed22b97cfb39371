"""Sums over series (`totals`) and over steps (`cumulative`).

`groups` says which series make up a total, and `history` sums their histories, so that a total is forecast as a series
of its own. `reconcile` makes those forecasts and the parts' agree, through the `tasks` that do it block by block.
`spread` gives a sum its quantiles, from what the `backtest` has `learnt`.
"""
