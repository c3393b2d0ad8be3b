"""Timetables on plain arrays. Nothing here knows a date's meaning, a file or a patient's name."""
