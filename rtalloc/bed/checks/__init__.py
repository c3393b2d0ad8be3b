"""The second check of BED schedules, with code apart from the search."""
