"""Which promises break, and why. A cause is named only if the patient loses less without it, at nobody's cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from rtalloc.centre.analysis.causes import possible_causes
from rtalloc.centre.booking.caseload import Caseload
from rtalloc.centre.booking.problem import BookingProblem
from rtalloc.centre.booking.treatment import Treatment
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.search import best_timetable
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import BrokenPromise


def broken_promises(problem: BookingProblem, counts: np.ndarray) -> list[BrokenPromise]:
    """Records carry the patients' real names."""
    lost = np.maximum(problem.calendar.promised - counts, 0)
    if not lost.any():
        return []
    treatments = problem.caseload.treatments
    return [
        BrokenPromise(
            name=treatments[i].name,
            promised_proton=treatments[i].promised or 0,
            lost_proton=lost[i],
            causes=list(dict.fromkeys(causes)),
        )
        for i, causes in _causes(problem, lost).items()
    ]


def _causes(problem: BookingProblem, lost: np.ndarray) -> dict[int, list[Cause]]:
    caseload = problem.caseload
    kept = problem.calendar.promised - lost
    causes = {i: list(_not_given(caseload, caseload.treatments[i])) for i in np.flatnonzero(lost).tolist()}

    def is_explained_by_the_past(i: int) -> bool:
        is_all_past = lost[i] <= len(_lost_days(caseload.treatments[i]))
        return bool(causes[i]) and is_all_past and kept[i] >= problem.calendar.upper[i]

    suspects = [cause for cause in possible_causes(caseload) if cause.type not in ("promises", "forecast")]
    open_cases = [i for i in causes if not is_explained_by_the_past(i)]
    for cause in suspects:
        for i in _helped_without(problem, kept, [cause], open_cases):
            causes[i].append(cause)
    for i, own in causes.items():
        if not own and _must_make_up(problem, kept, i):
            own.append(Cause(type="deliveries"))
    unexplained = [i for i, own in causes.items() if not own]
    helped_by_all = _helped_without(problem, kept, suspects, unexplained)
    return causes | {i: [Cause(type="rules" if i in helped_by_all else "case")] for i in unexplained}


def _helped_without(
    problem: BookingProblem, kept: np.ndarray, causes: Sequence[Cause], patients: Sequence[int]
) -> list[int]:
    """Return those of the patients who could keep more of their promise without these causes."""
    if not (causes and patients):
        return []
    caseload = problem.caseload
    is_bed = [treatment.patient.bed is not None for treatment in caseload.treatments]
    bed_needs = np.where(is_bed & (problem.calendar.lower > caseload.calendar.lower), problem.calendar.lower, 0)
    calendar = Caseload(replace(caseload.centre, without=causes)).calendar
    calendar = replace(calendar, lower=np.maximum(calendar.lower, bed_needs))
    if not _can_keep_more(calendar, kept, patients):
        return []
    return [i for i in patients if len(patients) == 1 or _can_keep_more(calendar, kept, [i])]


def _can_keep_more(calendar: Calendar, kept: np.ndarray, patients: Sequence[int]) -> bool:
    """Tell whether these patients can keep one more promised fraction, while everybody keeps what they have."""
    is_asked = np.isin(np.arange(len(kept)), patients)
    is_more = np.arange(len(calendar.days) + 1) > kept[:, None]
    costs = -1.0 * (is_asked[:, None] & is_more)
    bent = replace(
        calendar,
        lower=np.maximum(calendar.lower, np.minimum(kept, calendar.upper)),
        together=calendar.rigid,
        promised=0 * kept,
    )
    takes_part = (calendar.promised > 0) | (calendar.lower > 0) | bool(calendar.constraints)
    found = best_timetable(bent.only(takes_part), costs[takes_part], tidy=False)
    return found is not None and found.objective < 0


def _must_make_up(problem: BookingProblem, kept: np.ndarray, i: int) -> bool:
    """A fraction that was not given on its day, be it this patient's or another's, needs room on a later one."""
    caseload = problem.caseload
    behind = np.array([len(_lost_days(own)) + _unsigned_photons(caseload, own) for own in caseload.treatments])
    if behind[i]:
        return True
    return bool(behind.any()) and _can_keep_more(problem.calendar, np.maximum(kept - behind, 0), [i])


def _unsigned_photons(caseload: Caseload, treatment: Treatment) -> int:
    """Photons on a day that was opened after signing use up a fraction of the course."""
    if not treatment.owed:
        return 0
    signed_in = treatment.past.record.signatures[-1].number
    photon_days = (past.day for past in treatment.past.days if past.modality == "photon")
    return sum(caseload.centre.book.is_opened_since(signed_in, day) for day in photon_days)


def _lost_days(treatment: Treatment) -> list[date]:
    given = {past.day for past in treatment.past.days if past.modality == "proton"}
    return [day for day in treatment.signed_past if day not in given]


def _not_given(caseload: Caseload, treatment: Treatment) -> Iterator[Cause]:
    """Had a signed proton fraction been given, one fewer would be owed. A recorded cut on its day is named."""
    gantry = caseload.conditions.gantry
    recorded = {own.fraction.date: own for own in treatment.past.recorded}
    for day in _lost_days(treatment):
        fraction, recorded_in = recorded.get(day, (None, None))
        if day in gantry.changes and gantry.is_cut(day, treatment.patient.uses):
            cut_by, _ = gantry.changes[day][-1]
            yield Cause(type="capacity", event=cut_by)
        elif not fraction or fraction.modality != "missed":  # a missed day only lengthens the course
            yield Cause(type="deliveries", event=recorded_in)
