"""Which promises break, and why. A cause is named only if the patient loses less without it, at nobody's cost."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from rtalloc.centre.booking.caseload import Place, Plan
from rtalloc.centre.maths.calendar import Calendar
from rtalloc.centre.maths.search import best_timetable
from rtalloc.centre.records.reasons import Cause
from rtalloc.centre.records.result import BrokenPromise


def broken_promises(plan: Plan, calendar: Calendar, counts: np.ndarray) -> Iterator[BrokenPromise]:
    """`calendar` is the plan's, with what BED patients need. Records carry the patients' real names."""
    lost, kept = np.maximum(calendar.promised - counts, 0), np.minimum(calendar.promised, counts)
    if not lost.any():
        return
    is_bed = [place.patient.bed is not None for place in plan.places]
    needs = np.where(is_bed & (calendar.lower > plan.calendar.lower), calendar.lower, 0)

    def helped(without: Sequence[Cause], patients: Sequence[int]) -> list[int]:
        other = Plan(replace(plan.centre, without=without)).calendar
        other = replace(other, lower=np.maximum(other.lower, needs))
        if not _can_keep_more(other, kept, patients):
            return []
        return [i for i in patients if len(patients) == 1 or _can_keep_more(other, kept, [i])]

    losers, suspects = np.flatnonzero(lost).tolist(), [cause for cause in plan.causes if cause.type != "promises"]
    causes = {i: list(_not_given(plan, plan.places[i])) for i in losers}
    ahead = [
        i for i in losers if not causes[i] or lost[i] > len(_lost_days(plan.places[i])) or kept[i] < calendar.upper[i]
    ]
    for cause in suspects if ahead else ():
        for i in helped([cause], ahead):
            causes[i].append(cause)
    for i in (i for i in losers if not causes[i]):
        causes[i] += _made_up_for(plan, calendar, kept, i)
    unexplained = [i for i in losers if not causes[i]]
    together = helped(suspects, unexplained) if unexplained and suspects else []
    for i in losers:
        yield BrokenPromise(
            name=plan.places[i].patient.name,
            promised_proton=plan.places[i].promised or 0,
            lost_proton=lost[i],
            causes=list(dict.fromkeys(causes[i])) or [Cause(type="rules" if i in together else "case")],
        )


def _can_keep_more(calendar: Calendar, kept: np.ndarray, patients: Sequence[int]) -> bool:
    """Tell whether these patients can keep one more promised fraction, while everybody keeps what they have."""
    claims = (calendar.promised > 0) | (calendar.lower > 0)
    counts, asked = np.arange(len(calendar.days) + 1), np.isin(np.arange(len(kept)), patients)
    costs = -1.0 * (asked[:, None] & (counts > kept[:, None]))
    bent = replace(
        calendar,
        lower=np.maximum(calendar.lower, np.minimum(kept, calendar.upper)),
        together=calendar.rigid,
        promised=0 * kept,
    )
    found = best_timetable(bent.only(claims), costs[claims], tidy=False)
    return found is not None and found.objective < 0


def _made_up_for(plan: Plan, calendar: Calendar, kept: np.ndarray, i: int) -> list[Cause]:
    """A fraction that was not given on its day, be it this patient's or another's, needs room on a later one."""
    behind = np.array([len(_lost_days(place)) + _unsigned_photons(plan, place) for place in plan.places])
    others = np.where(np.arange(len(kept)) == i, 0, behind)
    is_cause = behind[i] or (others.any() and _can_keep_more(calendar, np.maximum(kept - others, 0), [i]))
    return [Cause(type="deliveries")] * bool(is_cause)


def _unsigned_photons(plan: Plan, place: Place) -> int:
    """Photons on a day that was opened after signing use up a fraction of the course."""
    history = plan.centre.history
    photons = (each.day for each in place.past.days if each.modality == "photon" and place.owed)
    return sum(history.is_opened_since(history.signs[-1], day) for day in photons)


def _lost_days(place: Place) -> list[date]:
    given = {each.day for each in place.past.days if each.modality == "proton"}
    return [day for day in place.signed_past if day not in given]


def _not_given(plan: Plan, place: Place) -> Iterator[Cause]:
    """Had a signed proton fraction been given, one fewer would be owed. A recorded cut on its day is named."""
    for day in _lost_days(place):
        cuts = plan.gantry.changes.get(day, []) if plan.gantry.is_cut(day, place.patient.uses) else []
        recorded = plan.centre.history.recorded.get(place.patient.name, {}).get(day)
        if cuts:
            yield Cause(type="capacity", event=cuts[-1][0])
        elif not recorded or recorded[0].modality != "missed":  # a missed day only lengthens the course
            yield Cause(type="deliveries", event=recorded and recorded[1])
