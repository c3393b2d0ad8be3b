"""A centre's results as data."""
