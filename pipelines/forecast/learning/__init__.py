"""From an input to a challenger: set-up, fitting, the backtest, the weights, and the gate to becoming champion."""
