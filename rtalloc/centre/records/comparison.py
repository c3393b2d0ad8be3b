"""A centre before and after an event: who wins, who loses, and which promises break."""

from typing import Literal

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


class LostPromise(Record):
    name: str
    promised_proton: int
    lost_before: int
    lost_after: int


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

    def gain(self, before: float, after: float) -> float:
        return before - after if self.goal == "min" else after - before


def compare(before: Saved | None, after: Saved) -> Comparison:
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
    )
    earlier = before.result.allocation if before else map(_with_promise_kept, after.result.allocation)
    for change in changed_shares(earlier, after.result.allocation):
        if change.before and change.after:
            _enter(found, change.before, change.after)
    return found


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
    if was.lost_proton != now.lost_proton:
        promised = now.promised_proton or was.promised_proton or 0
        found.broken_promises.append(
            LostPromise(
                name=new.name, promised_proton=promised, lost_before=was.lost_proton, lost_after=now.lost_proton
            )
        )
