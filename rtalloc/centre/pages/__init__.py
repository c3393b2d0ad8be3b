"""A centre's results in words, tables and pictures."""
