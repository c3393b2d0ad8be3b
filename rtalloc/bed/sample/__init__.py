"""Synthetic liver patients, for `init` and `demo`."""
