"""What a night tells people: the report, the console and MLflow."""
