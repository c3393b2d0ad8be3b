"""What the meeting asks of a timetable, answered by solving again."""
