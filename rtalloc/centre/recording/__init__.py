"""Adding events to the journal."""
