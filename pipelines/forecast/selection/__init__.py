"""Backtesting the members, weighing them, and judging the result against the champion."""
