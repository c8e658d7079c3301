"""The model as its author writes it, and the statuses, errors and checks that all else shares."""
