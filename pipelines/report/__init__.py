"""The report's shell: one page that opens offline, around a task's sections."""
