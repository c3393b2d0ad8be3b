"""A centre before and after an event: who wins, who loses, and which promises break."""

import math
from collections.abc import Iterator, Sequence
from datetime import date
from typing import Any, Literal

from rtalloc.centre.records.result import CentreDetail
from rtalloc.core.diff import changed_shares
from rtalloc.core.records.record import Finite, Record
from rtalloc.core.records.saved import Saved, Share


class Change(Record):
    """`before` and `after` are proton fractions still to come. A course counts the delivered ones too."""

    name: str
    diagnosis: str
    before: int
    after: int
    course_before: int
    course_after: int
    value_before: Finite
    value_after: Finite


class WholeCourse(Change):
    """One that only one of the two timetables has. In the other it counts as having no protons."""

    fractions: int


class LostPromise(Record):
    name: str
    promised_proton: int
    lost_before: int
    lost_after: int


class NewEnd(Record):
    """The day of a course's last fraction. None: it has none to come."""

    name: str
    before: date | None
    after: date | None


class OpenedDay(Record):
    """A day on which nobody had a fraction before."""

    day: date
    proton: list[str]
    photon: list[str]


class Comparison(Record):
    """The figures of `before` are None where the case allowed no timetable without the event."""

    goal: Literal["min", "max"]
    objective_before: Finite
    objective_after: Finite
    bound_before: Finite
    bound_after: Finite
    proved: bool  # both timetables; if not, a change may come from where a search stopped
    changes: list[Change]
    recounted: list[Change]  # as many to come, but another number delivered
    resized: list[str]  # those whose course gets longer or shorter, so that their values cannot be compared
    moved: list[str]  # those who keep their count, on other days
    broken_promises: list[LostPromise]  # whose loss the event changes
    ends: list[NewEnd] = []  # of the courses that end sooner or later
    called_in: list[OpenedDay] = []
    joined: list[WholeCourse] = []
    left: list[WholeCourse] = []
    revalued: list[str] = []  # those with other doses or traits, so that their values cannot be compared

    def gain(self, before: float, after: float) -> float:
        return before - after if self.goal == "min" else after - before


def compare(before: Saved | None, after: Saved, was_empty: bool = False) -> Comparison:
    """With no timetable `before`, either the centre `was_empty`, or the event mends a conflict."""
    later = after.result.allocation
    earlier = []
    if before:
        earlier = _as_named_later(before, after)
    elif not was_empty:
        earlier = list(map(_with_promise_kept, later))
    found = Comparison(
        goal=after.result.goal,
        objective_before=before.result.objective if before else None,
        objective_after=after.result.objective,
        bound_before=before.result.bound if before else None,
        bound_after=after.result.bound,
        proved=all(saved.result.status == "optimal" for saved in (before or after, after)),
        changes=[],
        recounted=[],
        resized=[],
        moved=[],
        broken_promises=[],
        called_in=list(_opened_days(earlier, later)),
    )
    for change in changed_shares(earlier, later):
        if change.before and change.after:
            _enter(found, change.before, change.after)
        elif change.after:
            found.joined.append(_whole_course(change.after, after, is_new=True))
        elif change.before and before and _days(CentreDetail.model_validate(change.before.detail)):
            found.left.append(_whole_course(change.before, before, is_new=False))
    return found


def _patients(saved: Saved) -> dict[str, dict[str, Any]]:
    """Return each `CentrePatient` by name, unparsed, since a what-if must be quick."""
    return {patient["name"]: patient for patient in saved.findings.evidence["patients"]}


def _as_named_later(before: Saved, after: Saved) -> list[Share]:
    """A course is known by its key. Its ID may be amended, and a finished one gives its name to the patient's next."""
    later_names = {patient["key"]: name for name, patient in _patients(after).items()}
    taken = set(later_names.values())
    keys = {name: patient["key"] for name, patient in _patients(before).items()}
    return [
        share.model_copy(update={"name": later_names.get(keys[share.name], share.name)})
        for share in before.result.allocation
        if keys[share.name] in later_names or share.name not in taken
    ]


def _whole_course(share: Share, saved: Saved, is_new: bool) -> WholeCourse:
    detail = CentreDetail.model_validate(share.detail)
    patient = _patients(saved)[share.name]
    without = None
    if share.value is not None and patient["gain"] is not None and patient["course"] != "proton-only":
        without = share.value + (patient["gain"] if saved.result.goal == "min" else -patient["gain"])
    booked: dict[str, Any] = {
        "amount": share.amount,
        "course": detail.delivered_proton + share.amount,
        "value": share.value,
    }
    absent: dict[str, Any] = {"amount": 0, "course": detail.delivered_proton, "value": without}
    old, new = (absent, booked) if is_new else (booked, absent)
    return WholeCourse(
        name=share.name,
        diagnosis=detail.diagnosis,
        before=old["amount"],
        after=new["amount"],
        course_before=old["course"],
        course_after=new["course"],
        value_before=old["value"],
        value_after=new["value"],
        fractions=detail.fractions,
    )


def _is_revalued(old: Share, new: Share) -> bool:
    """What a whole proton course gains depends on the patient and the plans, and not on the timetable."""
    was = old.detail.get("whole_course_gain", {})
    now = new.detail.get("whole_course_gain", {})
    return was.keys() != now.keys() or not all(math.isclose(was[name], now[name], abs_tol=1e-9) for name in was)


def _opened_days(before: Sequence[Share], after: Sequence[Share]) -> Iterator[OpenedDay]:
    """A day past the end of every course is not opened: a course only runs on into it."""
    known = {share.name for share in before}
    used = {day for share in before for day in _days(CentreDetail.model_validate(share.detail))}
    details = {share.name: CentreDetail.model_validate(share.detail) for share in after if share.name in known}
    last_used = max(used, default=date.min)
    for day in sorted({day for detail in details.values() for day in _days(detail)} - used):
        if day < last_used:
            yield OpenedDay(
                day=day,
                proton=[name for name, detail in details.items() if day in detail.proton_dates],
                photon=[name for name, detail in details.items() if day in detail.photon_dates],
            )


def _days(detail: CentreDetail) -> list[date]:
    return detail.proton_dates + detail.photon_dates


def _with_promise_kept(share: Share) -> Share:
    return share.model_copy(update={"detail": share.detail | {"lost_proton": 0}})


def _enter(found: Comparison, old: Share, new: Share) -> None:
    was = CentreDetail.model_validate(old.detail)
    now = CentreDetail.model_validate(new.detail)
    change = Change(
        name=new.name,
        diagnosis=now.diagnosis,
        before=old.amount,
        after=new.amount,
        course_before=was.delivered_proton + old.amount,
        course_after=now.delivered_proton + new.amount,
        value_before=old.value,
        value_after=new.value,
    )
    if old.amount != new.amount:
        found.changes.append(change)
    elif was.delivered_proton != now.delivered_proton:
        found.recounted.append(change)
    elif was.proton_dates != now.proton_dates:
        found.moved.append(new.name)
    if was.fractions != now.fractions:
        found.resized.append(new.name)
    elif _is_revalued(old, new):
        found.revalued.append(new.name)
    end = NewEnd(name=new.name, before=max(_days(was), default=None), after=max(_days(now), default=None))
    is_only_ticked_off = None in (end.before, end.after) and was.fractions == now.fractions
    if end.before != end.after and not is_only_ticked_off:
        found.ends.append(end)
    if was.lost_proton != now.lost_proton:
        promised = now.promised_proton or was.promised_proton or 0
        found.broken_promises.append(
            LostPromise(
                name=new.name, promised_proton=promised, lost_before=was.lost_proton, lost_after=now.lost_proton
            )
        )
