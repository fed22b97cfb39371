"""A forecaster, its members, and the tables that it writes."""
