"""Planning, fitting and tuning the networks."""
