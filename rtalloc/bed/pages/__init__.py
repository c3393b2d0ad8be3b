"""BED schedules in words, tables and pictures."""
