"""A need that no timetable meets, with the ways out."""

from rtalloc.centre.records.result import Unmet
from rtalloc.report.text import counted

WAYS_OUT = {
    "limits": "Nothing is booked, so that no limit is passed. Add capacity or an extra day, free protons by a decision "
    "for another patient, amend the fractions or the start, or have the course planned anew.",
    "room": "Nothing is booked. Amend what the fraction takes, or give the centre more on every day.",
    "demand": "Add capacity or an extra day, or record a decision that lowers this demand or another patient's.",
}


def spell_unmet(unmet: Unmet) -> str:
    instead = ""
    if unmet.protons is not None:
        instead = f" {counted(unmet.protons, 'more proton fraction')} can be held to, and no day is pinned."
    return f"{unmet.why}{instead} {WAYS_OUT[unmet.need]}"
