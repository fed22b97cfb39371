"""Whether a person would believe tonight's forecast, beside the last published night."""
