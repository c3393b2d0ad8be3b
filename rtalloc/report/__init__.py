"""A report's blocks, its frame and its renderers. Nothing here knows a kind."""
