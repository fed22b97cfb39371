"""What is asked for and what there is: the config, the input, its calendar, each series' status, and the scores."""
