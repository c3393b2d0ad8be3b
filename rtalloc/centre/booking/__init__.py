"""From today on: each patient's days and rules, and the search for the best timetable."""
