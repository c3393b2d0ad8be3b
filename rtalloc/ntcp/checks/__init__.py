"""The second check of complication probabilities."""
