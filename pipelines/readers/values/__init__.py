"""What the columns mean, and their rows in the one form that ingest knows."""
