"""What a night gives people: its tables, how earlier ones fared, the manifest, the report and the console."""
