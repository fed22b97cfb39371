"""Methods that are fitted to each series as it is forecast, and so need no training."""
