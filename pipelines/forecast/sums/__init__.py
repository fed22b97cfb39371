"""Sums over series (`totals`) and over steps (`cumulative`).

`groups` says which series make up a total, and `history` sums their histories, so that a total is forecast as a series
of its own. `reconcile` has the arithmetic that makes those forecasts and the parts' agree, and `blockwise` applies it
to a panel. `spread` gives a sum its quantiles. `backtest` finds the numbers that both need, and `learnt` holds them.
"""
