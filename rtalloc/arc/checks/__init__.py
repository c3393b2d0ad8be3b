"""The second check of an arc, which shares no code with the optimisers."""
