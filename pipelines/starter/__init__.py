"""The commands for getting started: `demo`, `init` and `check`."""
