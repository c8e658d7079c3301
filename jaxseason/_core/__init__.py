"""The model, its traced form, statuses and errors."""
