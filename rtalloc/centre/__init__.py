"""A proton centre: its book of what happened, the timetable from today on, the reasons for it, and the meeting."""
