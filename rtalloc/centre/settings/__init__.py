"""The case keys of a centre and of its short forms."""
