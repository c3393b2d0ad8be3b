"""Proton maths on plain arrays: BED schedules, NTCP and the calendar."""
