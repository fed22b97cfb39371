"""What surrounds every task: scheduling, starting and finishing a run."""
