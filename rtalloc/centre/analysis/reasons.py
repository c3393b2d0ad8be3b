"""Why a patient does not get more: solve again without each possible cause, and keep those that made a difference."""

from collections.abc import Collection, Iterator
from typing import NamedTuple

from rtalloc.centre.analysis.causes import possible_causes
from rtalloc.centre.analysis.trials import Trials
from rtalloc.centre.records.reasons import Cause, Held
from rtalloc.core.contract import Solved

# These bear a little on most patients, so they are named only where the other patients are not the cause.
STANDING_RULES: tuple[str, ...] = ("downtime", "whole_course", "min_if_any")
OTHERS = Cause(type="others")


class _Suspect(NamedTuple):
    named: Cause  # what the reason calls it
    lifted: tuple[Cause, ...]
    whom: set[int]  # the patients who would gain from more, and whom it could hold back
    is_last_resort: bool  # tried only for patients whom no earlier suspect explains


def held_back(trials: Trials, wanting: Collection[int]) -> list[Held]:
    """`wanting` are the patients who would gain from more. A trial is solved only if it could explain somebody."""
    solved = trials.solved
    found: list[Held] = []
    explained: set[int] = set()
    for suspect in _suspects(trials, set(wanting)):
        patients = suspect.whom - explained if suspect.is_last_resort else suspect.whom
        other = trials.best_without(*suspect.lifted) if patients else None
        if other is None or (OTHERS not in suspect.lifted and trials.is_tie(other)):
            continue
        for i in sorted(patients):
            if _gets_more(solved, other, i):
                found.append(
                    Held(name=solved.shares[i].name, cause=suspect.named, amount_without=other.shares[i].amount)
                )
                explained.add(i)
    return found


def _gets_more(solved: Solved, other: Solved, i: int) -> bool:
    """More fractions that gain nothing are a tie, and no reason."""
    old = solved.shares[i]
    new = other.shares[i]
    return new.amount > old.amount and solved.curves.gain(old.value or 0, new.value or 0) > 0


def _suspects(trials: Trials, wanting: set[int]) -> Iterator[_Suspect]:
    caseload = trials.solved.problem.caseload
    # A protons-only course is one of the other patients, and no rule that the meeting could lift.
    causes = {
        cause: wanting.intersection(whom)
        for cause, whom in possible_causes(caseload).items()
        if cause.type != "protons_only"
    }
    standing = STANDING_RULES
    short = {i for i in wanting if trials.solved.shares[i].amount < caseload.treatments[i].open_days}
    if caseload.centre.settings.is_short_form:  # its trials are quick, so it tries every cause on everybody
        standing = ()
        short = wanting
    for cause, whom in causes.items():
        if cause.type not in standing:
            yield _Suspect(cause, (cause,), whom, is_last_resort=False)
    yield _Suspect(OTHERS, (OTHERS,), wanting, is_last_resort=True)
    for cause, whom in causes.items():
        if cause.type in standing:
            yield _Suspect(cause, (cause,), whom, is_last_resort=True)
    for cause, whom in causes.items():
        together = cause.model_copy(update={"with_others": True})
        yield _Suspect(together, (OTHERS, cause), whom & short, is_last_resort=True)
    yield _Suspect(Cause(type="rules", with_others=True), (OTHERS, *causes), short, is_last_resort=True)
