"""Allocation with expensive costs. Knows nothing of radiotherapy, files or terminals."""
