"""The forms' words for keys and columns, and messages in those words."""

import re
from pathlib import Path

from rtalloc.centre.pages.timetable import resource_label
from rtalloc.centre.records.timetable import CLOCK_RESOURCE
from rtalloc.ntcp.pages import spelt
from rtalloc.report.text import capitalised, prose

LABELS = {
    "id": "Patient ID",
    "new_id": "Patient ID",
    "date": "Day",
    "start_date": "First day",
    "latest_start_date": "Latest first day",
    "from_date": "New plans from",
    "proton_ready_date": "Proton plan ready on",
    "treatment_days": "Weekdays",
    "min_proton": "Least proton fractions",
    "max_proton": "Most proton fractions",
    "min_if_any": "Least protons, if any",
    "pinned_dates": "Days that must have protons",
    "blocked_dates": "Days without protons",
    "delivered_proton": "Proton fractions given before",
    "delivered_photon": "Photon fractions given before",
    "delivered_proton_dose_gy": "Their proton dose a fraction (Gy)",
    "delivered_photon_dose_gy": "Their photon dose a fraction (Gy)",
    "missed": "Days missed before",
    "earliest_time": "Earliest time",
    "latest_time": "Latest time",
    "endpoints_off": "Complications to leave out",
    "dose_gy": "Dose",
    CLOCK_RESOURCE: resource_label(CLOCK_RESOURCE),
}
_EVENT = r"refer|amend|delivered|capacity|extra|withdraw|decision|undo"
# What the command line would be told, and what the meeting is told in its place.
_REWORDINGS = [
    (rf"(?m)^(?:{_EVENT}): ", ""),
    (rf"(?m)^(?:{_EVENT}), (\w+): ", lambda found: f"{label(found[1])}: "),
    (r"\bmin_proton = (\d+)", r"at least \1 on protons"),
    (r"\bmax_proton = (\d+)", r"the maximum of \1"),
    (r"\bmin_if_any = (\d+)", r"none or at least \1"),
    (r"undo it with event=\d+ id=.* date=\S+\.", "choose Correct beside it, under Deliveries."),
    (r"record that: extra id=.* date=\S+\.", "record an extra fraction for that day, on the patient's page."),
    (r"^.*: the roster names ('.*'), but the cohort has no such folder", r"The cohort has no folder of plans for \1"),
    (r"`rtalloc log`", "the log"),
    (r" \(--(?:by|reason)\)", ""),
    (r"`(date|until)`", lambda found: f"“{label(found[1])}”"),
    (
        rf"(?<![\w'=])({'|'.join(key for key in LABELS if '_' in key)}|(?:photon|proton)_\w+_gy)(?![\w'=])",
        lambda found: f"“{label(found[1])}”",
    ),
]


def label(column: str) -> str:
    """As in "Parotid left, photons (Gy)" for photon_parotid_l_gy."""
    if column in LABELS:
        return LABELS[column]
    dose = re.fullmatch(r"(photon|proton)_(.+)_gy", column)
    return f"{capitalised(spelt(dose[2]))}, {dose[1]}s (Gy)" if dose else capitalised(spelt(column))


def without_folders(text: str, case_file: Path) -> str:
    """Keep the files' names. Their folder on the server means nothing in the meeting."""
    for folder in (case_file.parent.resolve(), case_file.parent):
        if folder != Path():
            text = text.replace(str(folder / "_").removesuffix("_"), "")
    return prose(text)


def in_form_words(text: str, case_file: Path) -> str:
    """For a refusal of what a form sent. A fault in a file keeps its keys, by which it must be mended."""
    text = text.replace(f"{case_file}: these", "These")
    for pattern, words in _REWORDINGS:
        text = re.sub(pattern, words, text)  # type: ignore[call-overload]
    return without_folders(text, case_file)
