"""What every stage shares: the config, the panel, the calendar, storage, errors and the run."""
