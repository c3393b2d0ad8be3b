"""The best schedule for one patient, on plain arrays."""
