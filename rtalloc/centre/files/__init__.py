"""The timetable as files for other programs."""
