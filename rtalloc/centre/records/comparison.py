"""A centre before and after an event: who wins, who loses, and which promises break."""

from rtalloc.centre.records.result import CentreDetail
from rtalloc.core.records.record import Finite, Record
from rtalloc.core.records.saved import Saved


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


def _fractions(detail: CentreDetail) -> int:
    return detail.delivered_proton + detail.delivered_photon + len(detail.proton_dates) + len(detail.photon_dates)


def compare(before: Saved | None, after: Saved) -> Comparison:
    changes, moved, resized, broken = [], [], [], []
    earlier = {share.name: share for share in before.result.allocation} if before else {}
    for new in after.result.allocation:
        old = earlier.get(new.name, new)
        was, now = (CentreDetail.model_validate(share.detail) for share in (old, new))
        if (old.amount, was.delivered_proton) != (new.amount, now.delivered_proton):
            changes.append(
                Change(
                    name=new.name,
                    diagnosis=now.diagnosis,
                    before=old.amount,
                    after=new.amount,
                    course_before=was.delivered_proton + old.amount,
                    course_after=now.delivered_proton + new.amount,
                    value_before=old.value,
                    value_after=new.value,
                )
            )
        elif was.proton_dates != now.proton_dates:
            moved.append(new.name)
        if _fractions(was) != _fractions(now):
            resized.append(new.name)
        if (lost_before := was.lost_proton if before else 0) != now.lost_proton:
            promised = now.promised_proton or was.promised_proton or 0
            broken.append(
                LostPromise(
                    name=new.name, promised_proton=promised, lost_before=lost_before, lost_after=now.lost_proton
                )
            )
    return Comparison(
        objective_before=before.result.objective if before else None,
        objective_after=after.result.objective,
        bound_before=before.result.bound if before else None,
        bound_after=after.result.bound,
        proved=all(saved.result.status == "optimal" for saved in (before or after, after)),
        changes=[each for each in changes if each.before != each.after],
        recounted=[each for each in changes if each.before == each.after],
        resized=resized,
        moved=moved,
        broken_promises=broken,
    )
