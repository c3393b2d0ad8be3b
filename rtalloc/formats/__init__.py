"""Bytes in, plain values out, and back."""
