"""Synthetic centres, for `init`, `demo` and benchmarks."""
