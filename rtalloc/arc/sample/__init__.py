"""Synthetic arcs, for `init` and `demo`."""
