"""What has happened, and what the roster and the journal say of it."""
