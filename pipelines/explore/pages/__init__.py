"""What a browser or a notebook is given: pages, their charts, and CSV."""
