"""Looking up what a night has published: an index of the latest run, and the pages that show it."""
