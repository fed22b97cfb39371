"""The morning report: one page that opens offline."""
