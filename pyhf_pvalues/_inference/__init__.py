"""The statistical tests and their results."""
