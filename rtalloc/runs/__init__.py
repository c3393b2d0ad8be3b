"""A case's way from its file to a result folder."""
