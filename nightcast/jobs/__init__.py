"""Entry points: parse arguments, call a pipeline, print. Private."""
