"""Complication models, and a patient's risks under them."""
