"""The files that only an arc reads or writes."""
